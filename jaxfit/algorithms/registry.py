"""The algorithms by name, and their settings. To add an algorithm, add one line to `ALGORITHMS`."""

import dataclasses
import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from jaxfit.algorithms.base import Abilities, Algorithm, ProblemTraits
from jaxfit.algorithms.hybrid.multistart import multistart
from jaxfit.algorithms.parallel_methods import PARALLEL
from jaxfit.algorithms.population.tightening import Tightening
from jaxfit.core.errors import InputError, as_count, unknown

# "module:class", below `jaxfit`. Each is imported only when it is used, as some need slow imports (optax).
ALGORITHMS = {
    "auto": "algorithms.hybrid.auto.search:Auto",
    "de": "algorithms.population.de:DifferentialEvolution",
    "ade": "algorithms.population.de:AsynchronousDE",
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
    "dhc": "algorithms.local.dhc:DynamicHillClimbing",
    "lm": "algorithms.local.lm:LevenbergMarquardt",
    "adam": "algorithms.local.optax_methods:Adam",
    "lbfgs": "algorithms.local.optax_methods:LBFGS",
}
_USERS_OPTAX = "algorithms.local.optax_methods:OptaxSearch"
_MAX_ROWS = 10**6  # of a population or a table of starts, which are kept in memory


def imported(location: str) -> Any:
    """Import and return the class at `location`, which is written as in `ALGORITHMS`."""
    module, _, name = location.partition(":")
    return getattr(importlib.import_module(f"jaxfit.{module}"), name)


def defaults_of(settings_class: Any) -> dict[str, Any]:
    """Return the defaults of the settings that users may give to an algorithm's or a policy's class."""
    fields = [field for field in dataclasses.fields(settings_class) if not field.name.startswith("_")]
    return {field.name: field.default for field in fields if field.name != "starts"}


def default_settings(name: str) -> dict[str, Any]:
    """Return the settings of the algorithm with this name, each with its default."""
    return defaults_of(imported(ALGORITHMS[name]))


def summary(name: str) -> str:
    """Return the first line of the algorithm's docstring."""
    return (inspect.getdoc(imported(ALGORITHMS[name])) or "").splitlines()[0]


def explanations(location: str) -> dict[str, str]:
    """Return each setting's text under `Attributes` in the docstring of the class, or of a base class."""
    settings_class = imported(location)
    texts: dict[str, str] = {}
    for base in reversed(settings_class.__mro__):
        section = inspect.cleandoc(base.__doc__ or "").partition("Attributes:\n")[2]
        names: list[str] = []
        for line in section.splitlines():
            is_continuation = line.startswith(" " * 5) or ":" not in line
            if not is_continuation:
                heading, _, line = line.partition(":")
                names = [name.strip() for name in heading.split(",")]
                texts |= dict.fromkeys(names, "")
            for name in names:
                texts[name] = f"{texts[name]} {line.strip()}".strip()
    return {name: texts.get(name, "") for name in defaults_of(settings_class)}


def abilities(name: str) -> Abilities:
    """Return what the algorithm with this name needs and supports at its default settings."""
    return imported(ALGORITHMS[name])().abilities


def name_of(algorithm: Any) -> str:
    """Return the checked name of the user's `algorithm`, or "optax" for an optimiser of optax."""
    # Recognised by its form, so that optax need not be imported.
    if callable(getattr(algorithm, "init", None)) and callable(getattr(algorithm, "update", None)):
        return "optax"
    if callable(algorithm):
        raise InputError("an optimiser of optax must be made first, as in optax.adam(0.01)")
    if not isinstance(algorithm, str) or algorithm not in (*ALGORITHMS, *PARALLEL):
        raise unknown("algorithm", algorithm, [*ALGORITHMS, *PARALLEL])
    return algorithm


def build_algorithm(
    algorithm: Any, settings: Mapping[str, Any], starts: Any, traits: ProblemTraits
) -> Algorithm:
    """Return the algorithm that the user has chosen, suited to the problem.

    Args:
        algorithm: A name in `ALGORITHMS`, or an optimiser of optax.
        settings: The user's settings for it.
        starts: The number of independent searches, or None for the algorithm's default.
        traits: What the algorithm may know of the problem.

    Raises:
        InputError: A setting is unknown or invalid, or the algorithm cannot solve such a problem.
    """
    name = name_of(algorithm)
    algorithm_class = imported(ALGORITHMS.get(name, _USERS_OPTAX))
    for key, value in settings.items():
        if key not in defaults_of(algorithm_class):
            raise unknown("setting", key, defaults_of(algorithm_class), f"algorithm {name!r}")
        if key.endswith("population") and isinstance(value, int | float) and value > _MAX_ROWS:
            raise InputError(f"{key} must be at most {_MAX_ROWS}, not {value!r}")
    if starts is not None and as_count(starts, "starts") > _MAX_ROWS:
        raise InputError(f"starts must be at most {_MAX_ROWS}; to search for longer, give 'auto' a budget")

    arguments = dict(settings)
    if name not in ALGORITHMS:
        arguments["_optimiser"] = algorithm
    if starts is not None and _runs_its_own_starts(algorithm_class):
        arguments["starts"] = starts
    method = algorithm_class(**arguments).suited_to(traits)

    if obstacle := _obstacle(method.abilities, traits):
        suitable = [other for other in ALGORITHMS if not _obstacle(abilities(other), traits)]
        raise InputError(f"{name!r} {obstacle}; use {suitable[0]!r}, or one of {', '.join(suitable[1:])}")
    # Under hard constraints, the solver's error would decide which points are feasible.
    if method.tolerates_loose_values and traits.has_tolerance and not traits.has_constraints:
        method = Tightening(method)
    if (starts is not None or method.needs_multistart) and not _runs_its_own_starts(method):
        return multistart(method, starts, traits.width)
    return method


def _runs_its_own_starts(algorithm: Any) -> bool:
    return any(field.name == "starts" for field in dataclasses.fields(algorithm))


def _obstacle(supported: Abilities, traits: ProblemTraits) -> str | None:
    """Return why an algorithm cannot solve a problem, as the rest of a sentence; None if it can."""
    if supported.needs != "values" and not traits.has_derivatives:
        return "needs derivatives, and a function or command on the host has none"
    if supported.needs == "gradients" and not traits.has_gradients:
        return (
            "needs gradients, and this objective has none: it is stochastic, or JAX cannot differentiate it"
        )
    if supported.needs == "residuals" and not traits.has_residuals:
        return "needs a sum of squares or a likelihood, and this objective is a plain cost"
    if traits.has_integers and not supported.integers:
        return "cannot search integer parameters"
    if traits.has_constraints and not supported.constraints:
        return "cannot keep the constraints of subject_to"
    return None
