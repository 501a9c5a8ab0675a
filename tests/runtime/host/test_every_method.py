"""Every method on each evaluator that it supports, in a whole run.

The lowest point of the bowl lies beyond a bound and in a region that fails, so a search runs into both.
"""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit.algorithms.registry import ALGORITHMS, abilities
from jaxfit.core.errors import Failure

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:an evaluation failed")]
BOUNDS, LOWEST, EDGE = [(-2, 2), (-1, 1)], (1.5, 1.2), 1
BUDGET = 600
LARGEST_BATCH = 300  # by which compiled code may overshoot
GOOD_ENOUGH = 1.0  # 0.29 is the best that can be had, and a twentieth of the space is below this


def bowl(a, b):
    return (a - LOWEST[0]) ** 2 + (b - LOWEST[1]) ** 2


def is_inside(a, b):
    return (abs(a) <= BOUNDS[0][1]) & (abs(b) <= BOUNDS[1][1])


def traced(x):
    """A point outside the bounds would become the best."""
    return jnp.where(is_inside(*x), jnp.where(x[0] > EDGE, jnp.nan, bowl(*x)), -1)


def as_sum_of_squares():
    def rhs(t, y, p):
        speed = jnp.where(p["a"] > EDGE, jnp.nan, jnp.stack([p["a"], p["b"]]))
        return jnp.where(is_inside(p["a"], p["b"]), speed, jnp.array(LOWEST))

    model, data = jaxfit.ODE(rhs, initial={"u": 0, "v": 0}), {"time": [1], "u": LOWEST[:1], "v": LOWEST[1:]}
    return jaxfit.Problem(model, data=data, parameters=dict(zip("ab", BOUNDS, strict=True)))


def check(result):
    assert is_inside(*result.x) and result.x[0] <= EDGE
    assert result.best_value == pytest.approx(bowl(*result.x), rel=1e-9)
    assert result.best_value < GOOD_ENOUGH
    assert 0 < result.failed_evaluations < result.evaluations


def summary(result):
    return result.best_value, result.best_parameters, result.evaluations, result.failures


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_method_runs_on_compiled_code(name):
    if abilities(name).needs == "residuals":
        problem = as_sum_of_squares()
        first, again = (jaxfit.fit(problem, name, seed=1, max_evals=BUDGET) for _ in range(2))
    else:
        first, again = (jaxfit.minimize(traced, BOUNDS, name, seed=1, max_evals=BUDGET) for _ in range(2))
    check(first)
    assert first.evaluations < BUDGET + LARGEST_BATCH
    assert summary(first) == summary(again)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_method_runs_in_workers(name, tmp_path):
    def run(log):
        def logged(x):  # it calls no function of this module, which a worker would have to import
            value = math.nan if x[0] > EDGE else sum((x - LOWEST) ** 2)
            with open(log, "a") as file:
                print(*x, value, file=file)
            return value

        return jaxfit.minimize(logged, BOUNDS, name, workers=2, seed=1, max_evals=BUDGET)

    if abilities(name).needs != "values" and name != "auto":
        with pytest.raises(jaxfit.InputError, match="needs derivatives"):
            run(tmp_path / "log")
        return
    result = run(tmp_path / "log")
    a, b, values = np.loadtxt(tmp_path / "log").T
    check(result)
    assert is_inside(a, b).all() and result.best_value == np.nanmin(values)
    assert result.evaluations == BUDGET or (result.stop_reason == "converged" and result.evaluations < BUDGET)
    if abilities(name).asynchronous and result.stop_reason == "converged":
        return  # the evaluations that were under way are in the log, but are not counted
    assert result.evaluations == len(values)
    assert result.failures == {Failure.BAD_VALUE.cause: np.isnan(values).sum()}
    if not abilities(name).asynchronous:
        assert summary(result) == summary(run(tmp_path / "again"))
