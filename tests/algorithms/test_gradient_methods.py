"""Adam, L-BFGS and the user's own optimiser of optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from driver import Problem, bowl, search, space_of
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy import optimize

import jaxfit
from jaxfit import InputError, Parameter
from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.local.optax_methods import LBFGS, Adam, OptaxSearch

pytestmark = pytest.mark.usefixtures("float64")

START = np.array([-1.2, 1.0, 0.5])


def valley(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def linear(matrix, targets, x):
    return matrix @ x - targets


def rosenbrock(x):
    return jnp.sum(valley(x) ** 2)


def from_start(method, problem=None, upper=5, **options):
    space = space_of(*[Parameter(-5, upper, start=min(value, upper)) for value in START])
    return search(method, space, problem or Problem(Partial(valley)), **options)


def plain_loop(optimiser, steps):
    def step(carry, _):
        z, state = carry
        value, grad = jax.value_and_grad(lambda z: rosenbrock(10 * z))(z)
        updates, state = optax.with_extra_args_support(optimiser).update(grad, state, z, value=value)
        return (optax.apply_updates(z, updates), state), 10 * z

    return jax.lax.scan(step, (START / 10, optimiser.init(jnp.asarray(START / 10))), length=steps)[1]


@pytest.mark.slow
def test_without_adapting_adam_is_the_plain_loop_of_optax():
    result = from_start(Adam(1, learning_rate=0.003, b1=0.8, adapt=False), steps=60)
    np.testing.assert_allclose(result.points, plain_loop(optax.adam(0.003, b1=0.8), 60), atol=1e-8)


@pytest.mark.parametrize(
    "optimiser",
    [
        pytest.param(
            optax.chain(optax.clip(50), optax.adamw(optax.warmup_cosine_decay_schedule(0, 0.01, 9, 60))),
            marks=pytest.mark.slow,
        ),
        optax.polyak_sgd(),
    ],
    ids=["chain with a schedule", "needs the value"],
)
def test_a_users_optimiser_takes_the_steps_of_a_plain_loop(optimiser):
    result = from_start(OptaxSearch(1, _optimiser=optimiser), steps=20)
    # optax computes a schedule in float32.
    np.testing.assert_allclose(result.points, plain_loop(optimiser, 20), atol=1e-6)


@pytest.mark.slow
def test_short_steps_on_a_slope_are_no_convergence_and_failed_steps_are_halved():
    method = OptaxSearch(1, max_iterations=200, _optimiser=optax.sgd(0.009))
    assert from_start(method, bowl([1, 2, 3], scale=1e-12)).outcome.ending == Ending.MAX_ITERATIONS
    result = from_start(method, bowl([1, 2, 3], works=(-2, 3.5)))
    assert np.isinf(result.values[1])
    np.testing.assert_allclose(result.points[2], (START + result.points[1]) / 2)
    assert result.outcome.ending == Ending.CONVERGED
    np.testing.assert_allclose(result.outcome.end, [1, 2, 3], atol=1e-6)


@pytest.mark.parametrize("upper", [5, 0.7])
def test_lbfgs_ends_where_scipy_does_with_about_as_many_gradients(upper):
    result = from_start(LBFGS(1), upper=upper)
    reference = optimize.minimize(
        optimize.rosen, START, jac=optimize.rosen_der, bounds=[(-5, upper)] * 3, method="L-BFGS-B", tol=1e-15
    )
    np.testing.assert_allclose(result.outcome.end, reference.x, atol=1e-6)
    assert result.record.active[:, -1].sum() <= 1.5 * reference.njev + 5


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_lbfgs_finds_which_bounds_hold(seed):
    random = np.random.default_rng(seed)
    matrix, targets = random.normal(size=(12, 8)) * np.logspace(0, 1, 8), 10 * random.normal(size=12)
    result = search(LBFGS(1), space_of(*[(-1, 1)] * 8), Problem(Partial(linear, matrix, targets)), seed)
    exact = optimize.lsq_linear(matrix, targets, (-1, 1), "bvls", tol=1e-14)
    np.testing.assert_allclose(result.outcome.end, exact.x, atol=1e-5)
    assert result.outcome.iterations < 100


@pytest.mark.slow
def test_more_starts_than_slots_each_get_a_row_and_a_cell_of_the_hypercube():
    result = jaxfit.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 10, [(-2, 2)], "lbfgs", starts=50)
    table = result.starts
    assert sorted(np.floor((table["begin_x0"] + 2) / 4 * 50)) == list(range(50))
    assert set(table["stop_reason"]) == {"converged"}
    assert set(table["end_x0"].round()) == {-1, 1}
    assert result.x[0] < 0


@pytest.mark.slow
def test_a_users_backtracking_line_search():
    optimiser = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20, store_grad=True))
    assert jaxfit.minimize(rosenbrock, [(-5, 5)] * 3, optimiser).fun < 1e-12


@pytest.mark.slow
def test_each_fits_an_ode():
    times = np.arange(1.0, 9)
    model = jaxfit.ODE(lambda t, y, p: p["r"] * y * (1 - y / p["k"]), initial={"y": 1.0})
    data = {"time": times, "y": 20 / (1 + 19 * np.exp(-0.8 * times))}
    problem = jaxfit.Problem(model, data=data, parameters={"r": (0.1, 3), "k": jaxfit.LogUniform(1, 100)})
    for algorithm in ("adam", "lbfgs"):
        result = jaxfit.fit(problem, algorithm, starts=2)
        assert result.best_parameters == pytest.approx({"r": 0.8, "k": 20}, rel=1e-5)
        assert result.sensitivities > 0


def test_what_cannot_work_is_refused_before_the_start():
    def update(updates, state, params, *, hessian, **others):
        return updates, state

    with pytest.raises(InputError, match=r"cannot be used.*hessian"):
        jaxfit.minimize(
            rosenbrock, [(-5, 5)] * 3, optax.GradientTransformationExtraArgs(lambda x: (), update)
        )
    with pytest.raises(InputError, match="'lbfgs' cannot search integer"):
        jaxfit.minimize(rosenbrock, [Parameter(0, 5, integer=True), (0, 1)], "lbfgs")


def test_only_known_code_of_a_known_version_can_be_stored():
    assert optax.__version__ in repr(Adam())
    assert " at 0x" in repr(OptaxSearch(_optimiser=optax.sgd(1)))


@pytest.mark.parametrize(
    ("kind", "settings"),
    [(Adam, {"b2": 1}), (Adam, {"learning_rate": 0}), (Adam, {"adapt": 1}), (LBFGS, {"memory": 0})],
)
def test_bad_settings(kind, settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        kind(**settings)
