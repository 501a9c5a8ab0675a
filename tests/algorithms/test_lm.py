"""Levenberg-Marquardt, against SciPy's `least_squares`, and its table of starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver import Problem, search, space_of
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy.optimize import least_squares, lsq_linear

from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.local.lm import LevenbergMarquardt
from jaxfit.core.parameters import Parameter

pytestmark = pytest.mark.usefixtures("float64")

LM = LevenbergMarquardt()
TIMES = np.linspace(0, 4, 12)


def decay(x):
    return x[0] * jnp.exp(-x[1] * TIMES) + x[2] - (3 * np.exp(-1.3 * TIMES) + 0.5 + 0.05 * np.sin(7 * TIMES))


def valley(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def linear(matrix, targets, x):
    return matrix @ x - targets


def started(lower, upper, start):
    return space_of(*(Parameter(a, b, start=x) for a, b, x in zip(lower, upper, start, strict=True)))


@pytest.mark.parametrize(
    ("residuals", "lower", "upper", "start"),
    [
        (decay, [0, 0, -5], [10, 10, 5], [1, 5, 0]),
        (decay, [0, 0, -5], [10, 1, 5], [1, 0, 0]),
        (decay, [0, 0, 0.8], [2, 10, 5], [0, 10, 5]),
        (valley, [-5] * 3, [5] * 3, [-1.2, 1, 1]),
        (valley, [-5] * 3, [5, 0.5, 5], [2, -3, 4]),
    ],
    ids=["within", "on a bound", "from a corner", "valley", "valley cut off"],
)
def test_it_ends_where_scipy_does(residuals, lower, upper, start):
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    expected = least_squares(jax.jit(residuals), start, bounds=(lower, upper), **tight)
    result = search(LM, started(lower, upper, start), Problem(Partial(residuals))).outcome
    assert result.ending == Ending.CONVERGED
    assert result.iterations < 50
    np.testing.assert_allclose(result.end, expected.x, atol=1e-5)
    assert result.value == pytest.approx(2 * expected.cost, rel=1e-8, abs=1e-14)


def plateau(x):
    return 1e3 / (1 + 100 ** (x - 4)) - 1e3 / 101


@pytest.mark.slow
def test_it_comes_back_from_the_bound_to_which_a_plateau_has_sent_it():
    result = search(LM, started([-2], [7], [-1]), Problem(Partial(plateau))).outcome
    assert result.ending == Ending.CONVERGED and result.end[0] == pytest.approx(5)


@given(st.integers(0, 10**6))
def test_it_solves_any_linear_problem_within_bounds(seed):
    random = np.random.default_rng(seed)
    matrix, targets = random.normal(size=(5, 3)) * 10 ** random.uniform(-2, 1, 3), random.normal(size=5)
    expected = lsq_linear(matrix, targets, (-1, 1), "bvls", tol=1e-14)
    result = search(LM, space_of(*[(-1, 1)] * 3), Problem(Partial(linear, matrix, targets)), seed).outcome
    assert result.value == pytest.approx(2 * expected.cost, rel=1e-7)


@pytest.mark.slow
def test_it_stops_after_the_iterations_allowed():
    space = started([-5] * 3, [5] * 3, [-1.2, 1, 1])
    result = search(LevenbergMarquardt(max_iterations=3), space, Problem(Partial(valley))).outcome
    assert result.ending == Ending.MAX_ITERATIONS
    assert result.iterations <= 4  # one more may follow at the problem's own tolerance


def two_wells(x):
    return jnp.stack([x[0] ** 2 - 4, 0.1 * (x[0] - 2), x[1], x[2]])


@pytest.mark.slow
def test_the_table_holds_each_start_and_the_well_that_it_fell_into():
    method = LevenbergMarquardt(starts=70)  # more than run side by side
    result = search(method, space_of(*[(-5, 5)] * 3), Problem(Partial(two_wells)))
    table = jax.device_get(method.table(result.state))
    assert table.ending.tolist() == [Ending.CONVERGED] * 70
    assert len(np.unique(table.begin[:, 0])) == 70
    assert 20 < (table.begin[:, 0] < 0).sum() < 50
    clear = abs(table.begin[:, 0]) > 1
    np.testing.assert_allclose(table.end[clear, 0], 2 * np.sign(table.begin[clear, 0]), atol=0.01)
    np.testing.assert_allclose(table.value, (jax.vmap(two_wells)(table.end) ** 2).sum(axis=1), atol=1e-12)
    assert result.outcome.value == table.value.min()
    failed = search(method, space_of(*[(1e200, 1e201)] * 3), Problem(Partial(two_wells)))
    assert method.table(failed.state).ending.tolist() == [Ending.FAILED] * 70
