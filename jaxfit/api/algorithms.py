"""The algorithms by name, and their settings."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

from jaxfit.algorithms.cmaes import CMAES
from jaxfit.algorithms.de import DifferentialEvolution
from jaxfit.algorithms.lm import LevenbergMarquardt
from jaxfit.algorithms.protocol import Algorithm
from jaxfit.compose.auto import Auto
from jaxfit.compose.multistart import Multistart
from jaxfit.core.errors import InputError, unknown

ALGORITHMS: dict[str, Any] = {
    "auto": Auto,
    "de": DifferentialEvolution,
    "cmaes": CMAES,
    "lm": LevenbergMarquardt,
}


def default_settings(name: str) -> dict[str, Any]:
    fields = dataclasses.fields(ALGORITHMS[name])
    return {field.name: field.default for field in fields if field.name != "starts"}


def summary(name: str) -> str:
    return (inspect.getdoc(ALGORITHMS[name]) or "").splitlines()[0]


def build_algorithm(name: Any, settings: Any, starts: int | None) -> Algorithm:
    if not isinstance(name, str) or name not in ALGORITHMS:
        raise unknown("algorithm", name, ALGORITHMS)
    if not isinstance(settings, Mapping):
        raise InputError(f"settings must map names to values, as in {{'population': 50}}, not {settings!r}")
    for key in settings:
        if key not in default_settings(name):
            raise unknown("setting", key, default_settings(name), f"algorithm {name!r}")
    kind = ALGORITHMS[name]
    if starts is None:
        return kind(**settings)
    return (
        kind(**settings, starts=starts) if hasattr(kind, "starts") else Multistart(kind(**settings), starts)
    )
