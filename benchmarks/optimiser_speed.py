"""CMA-ES and DE on a cheap function, by the clock: `minimize` beside pycma, SciPy and evosax.

All get the same population and number of evaluations, in float64. The peers on NumPy get a vectorised
function, and SciPy is also timed in its default, one call for each point. evosax runs under one `scan`.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import differential_evolution

import harness
import jaxfit
from bbob_sides import peer
from report import Report

BOUND, MUTATION, CROSSOVER = 5.0, 0.6, 0.9


def rastrigin(x: Any, np: Any = jnp) -> Any:
    """Along the first axis. It is rugged, so that no method ends early."""
    return np.sum((x - 0.3) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - 0.3))) + np.roll(x, 1, 0) * x, axis=0)


def ours(algorithm: str, n: int, population: int, evaluations: int) -> Callable[[], int]:
    own = {"restarts": 10**6, "largest_population": population} if algorithm == "cmaes" else {}
    options = {"settings": {"population": population, **own}, "starts": None if own else 1000}
    bounds = [(-BOUND, BOUND)] * n
    return lambda: jaxfit.minimize(rastrigin, bounds, algorithm, max_evals=evaluations, **options).nfev


def pycma(n: int, population: int, evaluations: int) -> Callable[[], int]:
    def run() -> int:
        spent, rng = 0, np.random.default_rng(0)
        while spent < evaluations:
            options = {"bounds": [-BOUND, BOUND], "popsize": population, "verbose": -9, "seed": spent + 1}
            search = peer("cma").CMAEvolutionStrategy(rng.uniform(-BOUND, BOUND, n), 0.6 * BOUND, options)
            while spent < evaluations and not search.stop():
                points = search.ask()
                search.tell(points, rastrigin(np.array(points).T, np))
                spent += population
        return spent

    return run


def scipy(n: int, population: int, evaluations: int, vectorised: bool) -> Callable[[], int]:
    def run() -> int:
        result = differential_evolution(
            lambda x: rastrigin(x, np),
            [(-BOUND, BOUND)] * n,
            strategy="rand1bin",
            maxiter=evaluations // population - 1,
            popsize=population // n,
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


def evosax(algorithm: str, n: int, population: int, evaluations: int) -> Callable[[], int]:
    methods, values = peer("evosax.algorithms"), jax.vmap(rastrigin)
    method = (methods.CMA_ES if algorithm == "cmaes" else methods.DifferentialEvolution)(
        population, jnp.zeros(n)
    )
    own = {"elitism": False, "crossover_rate": CROSSOVER, "differential_weight": MUTATION}
    settings = method.default_params.replace(**({"std_init": 0.6 * BOUND} if algorithm == "cmaes" else own))

    def generation(state: Any, key: Any) -> tuple[Any, None]:
        for_ask, for_tell = jax.random.split(key)
        points, state = method.ask(for_ask, state, settings)
        points = jnp.clip(points, -BOUND, BOUND)
        return method.tell(for_tell, points, values(points), state, settings)[0], None

    @jax.jit
    def search(key: Any) -> Any:
        points = jax.random.uniform(key, (population, n), minval=-BOUND, maxval=BOUND)
        first = (points[0],) if algorithm == "cmaes" else (points, values(points))
        keys = jax.random.split(key, evaluations // population)
        return jax.lax.scan(generation, method.init(key, *first, settings), keys)[0].best_fitness

    def run() -> int:
        search(jax.random.key(0)).block_until_ready()
        return evaluations

    return run


def per_evaluation(run: Callable[[], int]) -> float:
    began = time.perf_counter()
    evaluations = run()
    return (time.perf_counter() - began) / evaluations


def main() -> None:
    parser = harness.arguments(__doc__, cap=900)
    parser.add_argument("--dimension", type=int, default=10)
    parser.add_argument("--evaluations", type=int, default=200_000)
    options = harness.start(parser, JAXFIT_CACHE="", JAX_ENABLE_X64="1")
    report, n = Report("optimiser_speed", options.quick), options.dimension
    evaluations = 10_000 if options.quick else options.evaluations
    for algorithm, population in (("cmaes", 4 + int(3 * np.log(n))), ("de", 10 * n)):
        size = n, population, evaluations
        runs = {"jaxfit": ours(algorithm, *size), "evosax": evosax(algorithm, *size)}
        first = {name: per_evaluation(run) for name, run in runs.items()}
        if algorithm == "cmaes":
            runs["pycma"] = pycma(*size)
        else:
            runs |= {"SciPy": scipy(*size, False), "SciPy, vectorised": scipy(*size, True)}
        timed = {name: lambda run=run: per_evaluation(run) for name, run in runs.items()}
        least = harness.least_seconds(timed, 1 if options.quick else 3)
        for name, seconds in least.items():
            row = {"method": algorithm, "by": name, "µs a generation": 1e6 * population * seconds}
            cold = first.get(name, seconds) / first["jaxfit"]
            report.row(row | {"times ours": seconds / least["jaxfit"], "with compiling": cold})


if __name__ == "__main__":
    main()
