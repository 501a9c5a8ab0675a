"""Seeded fits and analyses, which a change that alters no result must repeat bit for bit.

They use the public API alone, so that any commit can run them.
"""

import argparse
import functools
import hashlib
import json
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import optax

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
    return [-p["k1"] * y[0], p["k1"] * y[0] - p["k2"] * y[1]]


@functools.cache
def chain_problem(distribution: str = "normal", transform: str = "linear") -> jaxfit.Problem:
    observable = jaxfit.Observable("b", noise=0.05, distribution=distribution, transform=transform)
    model, data = jaxfit.ODE(chain, {"a": 2.0, "b": 0.0}), {"time": TIMES, "signal": DATA["b"]}
    return jaxfit.Problem(model, data, BOUNDS, observables={"signal": observable})


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def outcome(result: jaxfit.Result) -> list:
    """Without the history, whose rows are taken by the clock."""
    return [result.best_value, result.best_parameters, result.evaluations, result.stop_reason]


def fit(algorithm, max_evals: int = 1500, **options) -> list:
    return outcome(jaxfit.fit(chain_problem(), algorithm, max_evals=max_evals, **QUIET, **options))


def minimize(algorithm: str, **options) -> list:
    return outcome(jaxfit.minimize(rosenbrock, [(-2, 2)] * 3, algorithm, max_evals=1500, **QUIET, **options))


def resumed_fit(algorithm: str, **options) -> list:
    with tempfile.TemporaryDirectory() as folder:
        fit(algorithm, 300, out=folder, **options)
        return fit(algorithm, 1500, out=folder, resume=True, **options)


def annealing(algorithm: str) -> list:
    def move(state, key):
        return state + 0.1 * jax.random.normal(key, state.shape)

    result = jaxfit.anneal(rosenbrock, jax.numpy.zeros(3), move, algorithm, max_evals=2000, **QUIET)
    return [result.best_value, result.evaluations]


@functools.cache
def best_fit(*noise: str) -> jaxfit.Result:
    return jaxfit.fit(chain_problem(*noise), "lm", **QUIET)


def numbers(table) -> list:
    frame = table.to_frame() if hasattr(table, "to_frame") else table
    return frame.select_dtypes("number").to_numpy().tolist()


def likelihood(*noise: str) -> list:
    result = best_fit(*noise)
    replicates = jaxfit.bootstrap(result, replicates=20, **QUIET)
    synthetic = jaxfit.synthetic(chain_problem(*noise), result, seed=1)
    return [
        outcome(result),
        numbers(replicates),
        numbers(synthetic.measurements),
        numbers(jaxfit.fisher(result)),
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


def cases() -> dict[str, Callable[[], object]]:
    call = functools.partial
    return {
        **{f"algorithm/{name}": call(fit, name) for name in ALGORITHMS},
        "algorithm/optax": lambda: fit(optax.sgd(1e-3, momentum=0.9), 300),
        "algorithm/starts": call(fit, "de", starts=2),
        "algorithm/refine": call(fit, "de", refine=True),
        **{f"minimize/{name}": call(minimize, name) for name in ("auto", "cmaes")},
        **{f"islands/{name}": call(fit, name, 4000, islands=2) for name in ("auto", *PARALLEL_METHODS)},
        "resume/auto": call(resumed_fit, "auto"),
        "resume/islands": call(resumed_fit, "de", islands=2),
        **{f"anneal/{name}": call(annealing, name) for name in ("ar-anneal", "ar-exchange")},
        "analysis/profile": lambda: numbers(jaxfit.profile(best_fit(), progress=False)),
        "analysis/sample": lambda: numbers(jaxfit.sample(best_fit(), chains=4, draws=100, **QUIET)),
        "analysis/predict": lambda: numbers(jaxfit.predict(best_fit())),
        "noise/normal": likelihood,
        "noise/laplace": call(likelihood, "laplace"),
        "noise/log-normal": call(likelihood, "normal", "log"),
        **{
            f"value/{name}": call(built_in_value, name, False) for name in ("three_step", "circadian", "nfkb")
        },
        **{f"gradient/{name}": call(built_in_value, name, True) for name in ("phosphorelay", "robertson")},
        "stochastic/sde": lambda: stochastic_value(sde()),
        "stochastic/reactions": lambda: stochastic_value(reactions()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="the outcomes of the earlier commit")
    parser.add_argument("prefixes", nargs="*", default=[""], help="of the cases to run, such as algorithm/de")
    parser.add_argument("--write", action="store_true", help="write the file, and compare nothing")
    options = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    earlier = json.loads(options.file.read_text()) if options.file.exists() else {}
    differing = []
    for name, case in cases().items():
        if not name.startswith(tuple(options.prefixes)):
            continue
        with np.printoptions(floatmode="unique"):
            digest = hashlib.sha256(repr(case()).encode()).hexdigest()
        if options.write:
            earlier[name] = digest
            options.file.write_text(json.dumps(earlier, indent=0))
        elif digest != earlier[name]:
            differing.append(name)
        print(name, "differs" if name in differing else "same", flush=True)
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
