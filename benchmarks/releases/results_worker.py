"""The worker of `same_results`: seeded fits and analyses, each of which answers with a hash of its result."""

import functools
import hashlib
import json
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import optax
import pandas

import jaxfit

ALGORITHMS = (
    "auto de ade de-ls cmaes es ss ess pso sa lam ar-anneal ar-exchange simplex lm adam lbfgs".split()
)
PARALLEL_METHODS = "asynpde cess acess sacess sacess2 island-de island-es parallel-lam".split()
TIMES = [0.5, 1.0, 2.0, 3.0, 4.5, 6.0]
DATA = {"time": TIMES, "b": [0.71, 1.02, 1.13, 0.88, 0.58, 0.31]}
BOUNDS = {"k1": jaxfit.LogUniform(0.5, 10), "k2": (0.01, 0.5)}
QUIET = {"seed": 1, "progress": False}


def chain(t, y, p):
    """The reactions a -> b -> nothing."""
    return [-p["k1"] * y[0], p["k1"] * y[0] - p["k2"] * y[1]]


@functools.cache
def chain_problem(distribution: str = "normal", transform: str = "linear") -> jaxfit.Problem:
    observable = jaxfit.Observable("b", noise=0.05, distribution=distribution, transform=transform)
    model, data = jaxfit.ODE(chain, {"a": 2.0, "b": 0.0}), {"time": TIMES, "signal": DATA["b"]}
    return jaxfit.Problem(model, data, BOUNDS, observables={"signal": observable})


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def outcome(result: jaxfit.Result) -> list:
    """What must repeat. The history is left out, because its rows are taken by the clock."""
    return [result.best_value, result.best_parameters, result.evaluations, result.stop_reason]


def fit(algorithm, max_evals: int = 1500, **options) -> list:
    return outcome(jaxfit.fit(chain_problem(), algorithm, max_evals=max_evals, **QUIET, **options))


def minimize(algorithm: str, **options) -> list:
    return outcome(jaxfit.minimize(rosenbrock, [(-2, 2)] * 3, algorithm, max_evals=1500, **QUIET, **options))


def begin_run(folder: str, algorithm: str, **options) -> list:
    return fit(algorithm, 300, out=folder, **options)


def resume_run(folder: str, algorithm: str, **options) -> list:
    return fit(algorithm, 1500, out=folder, resume=True, **options)


def resumed_fit(algorithm: str, **options) -> list:
    with tempfile.TemporaryDirectory() as folder:
        begin_run(folder, algorithm, **options)
        return resume_run(folder, algorithm, **options)


def annealing(algorithm: str) -> list:
    def move(state, key):
        return state + 0.1 * jax.random.normal(key, state.shape)

    result = jaxfit.anneal(rosenbrock, jax.numpy.zeros(3), move, algorithm, max_evals=2000, **QUIET)
    return [result.best_value, result.evaluations]


@functools.cache
def best_fit(*noise: str) -> jaxfit.Result:
    return jaxfit.fit(chain_problem(*noise), "lm", **QUIET)


def numbers(table: pandas.DataFrame) -> list:
    return table.select_dtypes("number").to_numpy().tolist()


def analysis(analyse: Callable, **options) -> list:
    table = analyse(best_fit(), **options)
    return numbers(table if isinstance(table, pandas.DataFrame) else table.to_frame())


def noise_model(*noise: str) -> list:
    """All that depends on the noise model: the fit, the bootstrap, synthetic data and Fisher's intervals."""
    result = best_fit(*noise)
    replicates = jaxfit.bootstrap(result, replicates=20, **QUIET)
    synthetic = jaxfit.synthetic(chain_problem(*noise), result, seed=1)
    return [
        outcome(result),
        numbers(replicates.to_frame()),
        numbers(synthetic.measurements),
        numbers(jaxfit.fisher(result).to_frame()),
    ]


def built_in_value(name: str, gradient: bool) -> list:
    evaluation = getattr(jaxfit.models, name)().evaluate(gradient=gradient)
    return [evaluation.value, evaluation.chi2, evaluation.nllh, evaluation.gradient]


def stochastic_value(model) -> float:
    return jaxfit.Problem(model, DATA, BOUNDS, replicates=20, seed=1).evaluate({"k1": 1, "k2": 0.3}).value


def sde():
    return jaxfit.SDE(chain, lambda t, y, p: 0.1 * y, {"a": 2.0, "b": 0.0}, dt=0.05)


def reactions():
    return jaxfit.Reactions(
        {"conversion": (lambda y, p: p["k1"] * y[0], {"a": -1, "b": 1})}, {"a": 5, "b": 0}
    )


CASES: dict[str, Callable[[], object]] = {
    **{f"algorithm/{name}": partial(fit, name) for name in ALGORITHMS},
    "algorithm/optax": lambda: fit(optax.sgd(1e-3, momentum=0.9), 300),
    "algorithm/starts": partial(fit, "de", starts=2),
    "algorithm/refine": partial(fit, "de", refine=True),
    **{f"minimize/{name}": partial(minimize, name) for name in ("auto", "cmaes")},
    **{f"islands/{name}": partial(fit, name, 4000, islands=2) for name in ("auto", *PARALLEL_METHODS)},
    "resume/auto": partial(resumed_fit, "auto"),
    "resume/islands": partial(resumed_fit, "de", islands=2),
    **{f"anneal/{name}": partial(annealing, name) for name in ("ar-anneal", "ar-exchange")},
    "analysis/profile": partial(analysis, jaxfit.profile, progress=False),
    "analysis/sample": partial(analysis, jaxfit.sample, chains=4, draws=100, **QUIET),
    "analysis/predict": partial(analysis, jaxfit.predict),
    "noise/normal": noise_model,
    "noise/laplace": partial(noise_model, "laplace"),
    "noise/log-normal": partial(noise_model, "normal", "log"),
    **{f"value/{name}": partial(built_in_value, name, False) for name in ("three_step", "circadian", "nfkb")},
    **{f"gradient/{name}": partial(built_in_value, name, True) for name in ("phosphorelay", "robertson")},
    "stochastic/sde": lambda: stochastic_value(sde()),
    "stochastic/reactions": lambda: stochastic_value(reactions()),
}
# The options of runs that the earlier commit begins, and both commits resume.
STORED_RUNS = {
    **{f"stored/{name}": {"algorithm": name} for name in ("auto", "cmaes", "ess")},
    "stored/islands": {"algorithm": "de", "islands": 2},
}


def answer(task: str, case: str = "", folder: str = "") -> object:
    """The tasks are `list` (the names of the cases), `begin` (a stored run) and `run` (a case)."""
    if task == "list":
        return [*CASES, *STORED_RUNS]
    try:
        if task == "begin":
            result = begin_run(folder, **STORED_RUNS[case])
        elif case in STORED_RUNS:
            result = resume_run(folder, **STORED_RUNS[case])
        else:
            result = CASES[case]()
    except Exception as error:  # it costs only this case
        traceback.print_exc()
        return {"error": type(error).__name__}
    with np.printoptions(floatmode="unique"):  # all digits
        return {"hash": hashlib.sha256(repr(result).encode()).hexdigest()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(answer(**json.loads(line))), flush=True)
