"""The algorithms by name, and their settings."""

import dataclasses
import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from jaxfit.algorithms.base import Abilities, Algorithm, ProblemTraits
from jaxfit.algorithms.hybrid.side_by_side import multistart
from jaxfit.algorithms.parallel_methods import PARALLEL
from jaxfit.core.errors import InputError, as_count, unknown

# Each is imported when it is named, so that a fit does not wait for the others' libraries.
ALGORITHMS = {
    "auto": "algorithms.hybrid.auto:Auto",
    "de": "algorithms.population.de:DifferentialEvolution",
    "ade": "algorithms.population.ade:AsynchronousDE",
    "de-ls": "algorithms.hybrid.de_ls:DEWithLocalSearch",
    "cmaes": "algorithms.cmaes.search:CMAES",
    "es": "algorithms.population.es:EvolutionStrategy",
    "ss": "algorithms.population.ss:ScatterSearch",
    "ess": "algorithms.hybrid.ess:EnhancedScatterSearch",
    "pso": "algorithms.population.pso:ParticleSwarm",
    "sa": "algorithms.annealing.sa:SimulatedAnnealing",
    "lam": "algorithms.annealing.lam:LamAnnealing",
    "ar-anneal": "algorithms.annealing.ar_anneal:RatioAnnealing",
    "ar-exchange": "algorithms.annealing.ar_exchange:RatioExchange",
    "simplex": "algorithms.local.simplex:Simplex",
    "lm": "algorithms.local.lm:LevenbergMarquardt",
    "adam": "algorithms.local.adam:Adam",
    "lbfgs": "algorithms.local.lbfgs:LBFGS",
}
_USERS_OPTAX = "algorithms.local.optax_search:OptaxSearch"
_MOST_ROWS = 10**6  # of a population or a table of starts, which are kept in memory


def imported(home: str) -> Any:
    module, _, name = home.partition(":")
    return getattr(importlib.import_module(f"jaxfit.{module}"), name)


def defaults_of(kind: Any) -> dict[str, Any]:
    fields = dataclasses.fields(kind)
    return {own.name: own.default for own in fields if own.name != "starts" and own.name[0] != "_"}


def default_settings(name: str) -> dict[str, Any]:
    return defaults_of(imported(ALGORITHMS[name]))


def summary(name: str) -> str:
    return (inspect.getdoc(imported(ALGORITHMS[name])) or "").splitlines()[0]


def explanations(home: str) -> dict[str, str]:
    """Of each setting, from the `Attributes` in the docstrings of the method and of what it extends."""
    found: dict[str, str] = {}
    for kind in reversed(imported(home).__mro__):
        keys: list[str] = []
        for line in inspect.cleandoc(kind.__doc__ or "").partition("Attributes:\n")[2].splitlines():
            if not line.startswith(" " * 5) and ":" in line:
                names, _, line = line.partition(":")
                keys = [key.strip() for key in names.split(",")]
                found |= dict.fromkeys(keys, "")
            found |= {key: f"{found[key]} {line.strip()}".strip() for key in keys}
    return {key: found.get(key, "") for key in defaults_of(imported(home))}


def abilities(name: str) -> Abilities:
    return imported(ALGORITHMS[name])().abilities


def name_of(algorithm: Any) -> str:
    if callable(getattr(algorithm, "init", None)) and callable(getattr(algorithm, "update", None)):
        return "optax"
    if callable(algorithm):
        raise InputError("an optimiser of optax must be made first, as in optax.adam(0.01)")
    if not isinstance(algorithm, str) or algorithm not in (*ALGORITHMS, *PARALLEL):
        raise unknown("algorithm", algorithm, [*ALGORITHMS, *PARALLEL])
    return algorithm


def build_algorithm(
    algorithm: Any, settings: Mapping[str, Any], starts: Any, task: ProblemTraits
) -> Algorithm:
    name = name_of(algorithm)
    kind = imported(ALGORITHMS.get(name, _USERS_OPTAX))
    for key, value in settings.items():
        if key not in defaults_of(kind):
            raise unknown("setting", key, defaults_of(kind), f"algorithm {name!r}")
        if key.endswith("population") and isinstance(value, int | float) and value > _MOST_ROWS:
            raise InputError(f"{key} must be at most {_MOST_ROWS}, not {value!r}")
    own = dict(settings) | ({} if name in ALGORITHMS else {"_optimiser": algorithm})
    if starts is not None and as_count(starts, "starts") > _MOST_ROWS:
        raise InputError(f"starts must be at most {_MOST_ROWS}; to search for longer, give 'auto' a budget")
    method = kind(**own, starts=starts) if starts is not None and hasattr(kind, "starts") else kind(**own)
    method = method.suited_to(task) if hasattr(method, "suited_to") else method
    if obstacle := _obstacle(method.abilities, task):
        able = [other for other in ALGORITHMS if not _obstacle(abilities(other), task)]
        raise InputError(f"{name!r} {obstacle}; use {able[0]!r}, or one of {', '.join(able[1:])}")
    runs_once = starts is None and not getattr(method, "corners", False)
    return method if runs_once or hasattr(method, "starts") else multistart(method, starts, task.width)


def _obstacle(able: Abilities, task: ProblemTraits) -> str | None:
    if able.needs != "values" and not task.has_derivatives:
        return "needs derivatives, and a function or command on the host has none"
    if able.needs == "gradients" and not task.has_gradients:
        return (
            "needs gradients, and this objective has none: it is stochastic, or JAX cannot differentiate it"
        )
    if able.needs == "residuals" and not task.has_residuals:
        return "needs a sum of squares or a likelihood, and this objective is a plain cost"
    if task.has_integers and not able.integers:
        return "cannot search integer parameters"
    if task.has_constraints and not able.constraints:
        return "cannot keep the constraints of subject_to"
    return None
