"""The time of a generation of CMA-ES and DE on a cheap function, against pycma, SciPy and evosax.

All get the same population and number of evaluations, in float64. The peers on NumPy get a vectorised
function, and SciPy is also timed in its default, one call for each point. evosax runs under one `scan`.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import differential_evolution

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.optimisers.bbob_contestants import import_peer

BOUND, MUTATION, CROSSOVER = 5.0, 0.6, 0.9


def rastrigin(x: Any, xp: Any = jnp) -> Any:
    """A shifted and coupled Rastrigin function of the first axis. It is rugged, so no method ends early."""
    return xp.sum((x - 0.3) ** 2 + 10 * (1 - xp.cos(2 * xp.pi * (x - 0.3))) + xp.roll(x, 1, 0) * x, axis=0)


# Each of the next four functions returns a call that optimises once and returns its number of evaluations.


def jaxfit_run(algorithm: str, dimension: int, population: int, evaluations: int) -> Callable[[], int]:
    # Both methods restart at a constant population until the budget is spent.
    if algorithm == "cmaes":
        options = {
            "settings": {"population": population, "restarts": 10**6, "largest_population": population}
        }
    else:
        options = {"settings": {"population": population}, "starts": 1000}
    bounds = [(-BOUND, BOUND)] * dimension
    return lambda: jaxfit.minimize(rastrigin, bounds, algorithm, max_evals=evaluations, **options).nfev


def pycma_run(dimension: int, population: int, evaluations: int) -> Callable[[], int]:
    def run() -> int:
        count, rng = 0, np.random.default_rng(0)
        while count < evaluations:
            options = {"bounds": [-BOUND, BOUND], "popsize": population, "verbose": -9, "seed": count + 1}
            search = import_peer("cma").CMAEvolutionStrategy(
                rng.uniform(-BOUND, BOUND, dimension), 0.6 * BOUND, options
            )
            while count < evaluations and not search.stop():
                points = search.ask()
                search.tell(points, rastrigin(np.array(points).T, np))
                count += population
        return count

    return run


def scipy_run(dimension: int, population: int, evaluations: int, vectorised: bool) -> Callable[[], int]:
    def run() -> int:
        result = differential_evolution(
            lambda x: rastrigin(x, np),
            [(-BOUND, BOUND)] * dimension,
            strategy="rand1bin",
            maxiter=evaluations // population - 1,
            popsize=population // dimension,
            mutation=MUTATION,
            recombination=CROSSOVER,
            tol=0,
            polish=False,
            updating="deferred",
            vectorized=vectorised,
            seed=0,
        )
        return (result.nit + 1) * population

    return run


def evosax_run(algorithm: str, dimension: int, population: int, evaluations: int) -> Callable[[], int]:
    methods, values = import_peer("evosax.algorithms"), jax.vmap(rastrigin)
    if algorithm == "cmaes":
        method = methods.CMA_ES(population, jnp.zeros(dimension))
        settings = method.default_params.replace(std_init=0.6 * BOUND)
    else:
        method = methods.DifferentialEvolution(population, jnp.zeros(dimension))
        settings = method.default_params.replace(
            elitism=False, crossover_rate=CROSSOVER, differential_weight=MUTATION
        )

    def generation(state: Any, key: Any) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        points, state = method.ask(ask_key, state, settings)
        points = jnp.clip(points, -BOUND, BOUND)
        return method.tell(tell_key, points, values(points), state, settings)[0], None

    @jax.jit
    def search(key: Any) -> Any:
        points = jax.random.uniform(key, (population, dimension), minval=-BOUND, maxval=BOUND)
        first = (points[0],) if algorithm == "cmaes" else (points, values(points))
        keys = jax.random.split(key, evaluations // population)
        return jax.lax.scan(generation, method.init(key, *first, settings), keys)[0].best_fitness

    def run() -> int:
        search(jax.random.key(0)).block_until_ready()
        return evaluations

    return run


def seconds_per_evaluation(run: Callable[[], int]) -> float:
    began = time.perf_counter()
    evaluations = run()
    return (time.perf_counter() - began) / evaluations


def main() -> None:
    parser = harness.make_parser(__doc__, cap=900)
    parser.add_argument("--dimension", type=int, default=10)
    parser.add_argument("--evaluations", type=int, default=200_000)
    options = harness.start(parser, JAXFIT_CACHE="", JAX_ENABLE_X64="1")
    report, dimension = Report("optimiser_speed", options.quick), options.dimension
    evaluations = 10_000 if options.quick else options.evaluations
    for algorithm, population in (("cmaes", 4 + int(3 * np.log(dimension))), ("de", 10 * dimension)):
        size = dimension, population, evaluations
        runs = {"jaxfit": jaxfit_run(algorithm, *size), "evosax": evosax_run(algorithm, *size)}
        first_call = {name: seconds_per_evaluation(run) for name, run in runs.items()}
        if algorithm == "cmaes":
            runs["pycma"] = pycma_run(*size)
        else:
            runs |= {"SciPy": scipy_run(*size, False), "SciPy, vectorised": scipy_run(*size, True)}
        timed = {name: functools.partial(seconds_per_evaluation, run) for name, run in runs.items()}
        best = harness.best_times(timed, 1 if options.quick else 3)
        for name, seconds in best.items():
            row = {"method": algorithm, "by": name, "µs a generation": 1e6 * population * seconds}
            cold = first_call.get(name, seconds) / first_call["jaxfit"]
            report.row(row | {"times jaxfit's": seconds / best["jaxfit"], "with compiling": cold})
