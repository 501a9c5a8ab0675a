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
from jaxfit.core.errors import InputError, as_count, unknown

ALGORITHMS: dict[str, Any] = {
    "auto": Auto,
    "de": DifferentialEvolution,
    "cmaes": CMAES,
    "lm": LevenbergMarquardt,
}
_ORDINARY_JOBS = 16  # a member with more conditions and replicates makes for smaller batches
_MOST_ROWS = 10**6  # of a population or a table of starts, which are kept in memory


def default_settings(name: str) -> dict[str, Any]:
    fields = dataclasses.fields(ALGORITHMS[name])
    return {field.name: field.default for field in fields if field.name not in ("starts", "_weight")}


def summary(name: str) -> str:
    return (inspect.getdoc(ALGORITHMS[name]) or "").splitlines()[0]


def build_algorithm(name: Any, settings: Any, starts: int | None, member_jobs: int = 1) -> Algorithm:
    if not isinstance(name, str) or name not in ALGORITHMS:
        raise unknown("algorithm", name, ALGORITHMS)
    if not isinstance(settings, Mapping):
        raise InputError(f"settings must map names to values, as in {{'population': 50}}, not {settings!r}")
    for key, value in settings.items():
        if key not in default_settings(name):
            raise unknown("setting", key, default_settings(name), f"algorithm {name!r}")
        if key.endswith("population") and isinstance(value, int | float) and value > _MOST_ROWS:
            raise InputError(f"{key} must be at most {_MOST_ROWS}, not {value!r}")
    kind = ALGORITHMS[name]
    if hasattr(kind, "_weight"):
        settings = {**settings, "_weight": -(-member_jobs // _ORDINARY_JOBS)}
    if starts is None:
        return kind(**settings)
    if as_count(starts, "starts") > _MOST_ROWS:
        raise InputError(f"starts must be at most {_MOST_ROWS}; to search for longer, give 'auto' a budget")
    return (
        kind(**settings, starts=starts) if hasattr(kind, "starts") else Multistart(kind(**settings), starts)
    )
