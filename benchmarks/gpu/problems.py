"""The problems that the GPU's checks use, and populations of them."""

from typing import Any

import jax
import numpy as np

import jaxfit
from benchmarks.common import harness
from jaxfit.core.devices import computing_on
from jaxfit.core.parameters import nominal_value
from jaxfit.core.space import search_space
from jaxfit.sources.problems import BUILT_IN, make_problem


def load(name: str, **options: Any) -> jaxfit.Problem:
    """A built-in problem, or one of the PEtab collection by its first author. Gap-gene gets the real data."""
    if name == "gap-gene" and harness.CIRCUIT_FILE.is_file():
        return make_problem(name, str(harness.CIRCUIT_FILE), options)
    if name in BUILT_IN:
        return make_problem(name, None, options)
    published = sorted(harness.SHARED.glob(f"petab_collection/{name}_*/{name}_*.yaml"))
    return make_problem(str(published[0]) if published else name, None, options)


def near_nominal(problem: jaxfit.Problem, count: int) -> np.ndarray:
    """[member, parameter], within some percent of the nominal values."""
    parameters = problem.parameters.values()
    spreads = [0 if parameter.integer else 0.05 for parameter in parameters]
    factors = np.random.default_rng(0).lognormal(0, spreads, (count, len(spreads)))
    lower, upper, nominal = np.array(
        [(parameter.lower, parameter.upper, nominal_value(parameter)) for parameter in parameters]
    ).T
    return np.clip(nominal * factors, lower, upper)


def across_bounds(problem: jaxfit.Problem, count: int) -> np.ndarray:
    """[member, parameter], as a search draws its first population."""
    with computing_on("cpu"):
        space, layout = search_space(problem.parameters)
        return np.asarray(layout.expand(space.sample(jax.random.key(0), count)))
