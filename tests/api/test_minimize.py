"""`jaxfit.minimize`, and the ways in which optimisers go wrong. All costs have three parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit

BOX = [(-5, 5)] * 3
CENTRE = np.array([1.0, -2.0, 3.0])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x):
    return jnp.sum((x - CENTRE) ** 2)


@pytest.mark.parametrize("algorithm", ["auto", "cmaes", "de"])
def test_the_result_reads_like_scipys(algorithm):
    result = jaxfit.minimize(rosenbrock, BOX, algorithm=algorithm)
    assert result.success
    assert result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert result.fun == pytest.approx(0, abs=1e-10)
    assert result.nfev > 100


@pytest.mark.slow
def test_a_rugged_cost_is_solved_globally():
    result = jaxfit.minimize(lambda x: bowl(x) + 10 * jnp.sum(1 - jnp.cos(2 * np.pi * (x - CENTRE))), BOX)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "offset", "error"), [(1e-12, 0, 1e-5), (1e12, 0, 1e-5), (1, 1e9, 1e-2)])
def test_no_stop_rule_depends_on_the_scale(scale, offset, error):
    result = jaxfit.minimize(lambda x: scale * rosenbrock(x) + offset, BOX)
    np.testing.assert_allclose(result.x, 1, atol=error)


def test_the_cost_sees_no_point_outside_the_bounds_and_equal_bounds_fix():
    def cost(x):
        inside = (x >= np.array([0, 0, 1e-9, 7])) & (x <= np.array([0.5, 9, 1e9, 7]))
        return jnp.where(inside.all(), bowl(x[:3]), jnp.nan)

    result = jaxfit.minimize(cost, [(0, 0.5), (0, 9), jaxfit.LogUniform(1e-9, 1e9), (7, 7)])
    np.testing.assert_allclose(result.x, [0.5, 0, 3, 7], atol=1e-6)
    assert result.failed_evaluations == 0


def test_neither_nan_nor_minus_infinity_becomes_the_best():
    result = jaxfit.minimize(lambda x: jnp.select([x[0] < 0, x[1] > 0], [jnp.nan, -jnp.inf], bowl(x)), BOX)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)
    assert list(result.failures) == ["the objective is NaN or infinite"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost",
    [
        lambda x: jnp.abs(x - CENTRE).max(),
        lambda x: jnp.floor(1e5 * jnp.abs(x - CENTRE)).sum(),
        lambda x: bowl(x) + jnp.where(x[0] > 9, jnp.sqrt(x[0] - 9), 0),
        lambda x: jax.lax.while_loop(lambda value: value > 1e9, lambda value: value / 2, bowl(x)),
    ],
    ids=["kinks", "steps", "NaN gradient", "no gradient"],
)
def test_costs_without_a_useful_gradient(cost):
    np.testing.assert_allclose(jaxfit.minimize(cost, BOX).x, CENTRE, atol=1e-4)


def test_a_flat_cost_ends():
    result = jaxfit.minimize(lambda x: 4, BOX)
    assert (result.fun, result.stop_reason) == (4, "converged")


def test_x0_is_evaluated_first():
    result = jaxfit.minimize(bowl, np.array(BOX), x0=CENTRE, max_evals=1)
    assert (result.fun, result.x.tolist()) == (0, CENTRE.tolist())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": (0, 1)}, "list of pairs"),
        ({"bounds": []}, "list of pairs"),
        ({"bounds": {"a": (0, 1)}}, "list of pairs"),
        ({"bounds": [(0, 1), (1, 0)]}, "'x1': the lower bound 1 is above"),
        ({"bounds": [(0, [1, 2])]}, "'x0': a bound must be a number"),
        ({"x0": [1, 2]}, "one number for each of the 3 bounds"),
        ({"cost": 3}, "must be a function"),
        ({"cost": lambda x: x}, r"one number, not an array of shape \(3,\)"),
        ({"cost": lambda x: x[3]}, "out of bounds"),
        ({"cost": lambda x: np.exp(x).sum()}, "cannot be traced by JAX"),
        ({"algorithm": "lm"}, "needs a sum of squares"),
    ],
)
def test_a_wrong_argument_is_refused(arguments, message):
    with pytest.raises(jaxfit.InputError, match=message):
        jaxfit.minimize(**{"cost": bowl, "bounds": BOX} | arguments)


def test_fit_sends_a_function_to_minimize():
    with pytest.raises(jaxfit.InputError, match="use minimize"):
        jaxfit.fit(bowl)
