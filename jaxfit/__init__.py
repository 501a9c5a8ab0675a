"""Fit dynamic models to data by global optimisation."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxfit.api.fitting import fit, minimize
    from jaxfit.core.distributions import LogUniform, Normal, Uniform
    from jaxfit.core.errors import InputError
    from jaxfit.core.parameters import Parameter
    from jaxfit.core.result import Result
    from jaxfit.objective.problem import Problem
    from jaxfit.simulate.inputs import Input
    from jaxfit.simulate.model import ODE, Stage

__version__ = "0.1.0"
__all__ = [
    "ODE",
    "Input",
    "InputError",
    "LogUniform",
    "Normal",
    "Parameter",
    "Problem",
    "Result",
    "Stage",
    "Uniform",
    "fit",
    "minimize",
]

# A name's module is imported when the name is first used, so that `jaxfit --help` does not wait for JAX.
_HOMES = {
    "api.fitting": ("fit", "minimize"),
    "core.distributions": ("LogUniform", "Normal", "Uniform"),
    "core.errors": ("InputError",),
    "core.parameters": ("Parameter",),
    "core.result": ("Result",),
    "objective.problem": ("Problem",),
    "simulate.inputs": ("Input",),
    "simulate.model": ("ODE", "Stage"),
}


def __getattr__(name: str) -> Any:
    if name == "models":
        return importlib.import_module("jaxfit.models")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxfit.{module}"), name)
    raise AttributeError(f"module 'jaxfit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "models"]
