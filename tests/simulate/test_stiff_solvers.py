"""The Rosenbrock methods, and the automatic choice between them and an explicit one."""

import functools

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxfit
from jaxfit.simulate.engines import ode_lanes

TIMES = np.array([0, 1e-4, 0.3, 1, 4])


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "order"), [(jaxfit.Rodas4(), 4), (jaxfit.Rodas5P(), 5)], ids=["4", "5P"])
def test_steps_and_dense_output_have_their_order_in_diffrax(solver, order, float64):
    term = diffrax.ODETerm(lambda t, y, args: {"x": jnp.cos(t) * y["x"] ** 2})

    def exact(t):
        return 1 / (2 - np.sin(t))

    def errors(h):
        saved = diffrax.SaveAt(ts=jnp.array([0.3 + 0.4 * h, 1.3]))
        solution = diffrax.diffeqsolve(
            term, solver, 0.3, 1.3, jnp.array(h), {"x": jnp.array(exact(0.3))}, saveat=saved
        )
        return abs(solution.ys["x"] - exact(solution.ts))

    assert np.all(np.log2(errors(1 / 16) / errors(1 / 32)) > order - np.array([0.7, 0.3]))


def test_diffrax_runs_a_rosenbrock_method_backwards(float64):
    term, controller = diffrax.ODETerm(lambda t, y, args: t * y), diffrax.PIDController(1e-9, 1e-9)
    solution = diffrax.diffeqsolve(
        term, jaxfit.Rodas5P(), 2.0, 0.0, None, 1.0, stepsize_controller=controller
    )
    assert solution.ys[0] == pytest.approx(np.exp(-2), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"solver": "rodas4"}, {}, {"solver": "rodas5p", "engine": "diffrax"}], ids=str
)
def test_van_der_pol_agrees_with_scipy(options):
    def rhs(t, y, p=None):
        return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]

    times = np.linspace(0, 2000, 9)
    expected = solve_ivp(rhs, (0, 2000), [2, 0], "LSODA", times, rtol=1e-12, atol=1e-13).y[0]
    simulated = jaxfit.Problem(jaxfit.ODE(rhs, {"x": 2, "v": 0}), **options).simulate(times=times)
    np.testing.assert_allclose(simulated["x"], expected, rtol=1e-5)


@functools.cache
def follower(solver, **options):
    """Prothero and Robinson's equation, whose solution is sin(t) + exp(-kt)."""
    model = jaxfit.ODE(lambda t, y, p: jnp.cos(t) - p["k"] * (y - jnp.sin(t)), {"x": 1})
    return jaxfit.Problem(model, {"time": TIMES, "x": 0 * TIMES}, {"k": 1}, solver=solver, **options)


RATES = np.geomspace(1e-2, 1e12, 16)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "options", "error"), [("auto", {}, 1e-6), ("rodas4", {}, 1e-6), ("auto", {"rtol": 1e-4}, 1e-3)]
)
def test_a_population_may_be_stiff_in_part(solver, options, error):
    expected = np.sum((np.sin(TIMES) + np.exp(-RATES[:, None] * TIMES)) ** 2, axis=1)
    np.testing.assert_allclose(follower(solver, **options).evaluate({"k": RATES}).value, expected, rtol=error)


@given(st.lists(st.integers(0, 15), min_size=16, max_size=16))
def test_a_value_does_not_depend_on_which_neighbours_are_stiff(chosen):
    evaluate = follower("auto").evaluate
    np.testing.assert_array_equal(evaluate({"k": RATES[chosen]}).value, evaluate({"k": RATES}).value[chosen])


def heated_rod(size):
    """Its data are exact for D = 1e6."""
    rates = 1e6 * np.diff(np.eye(size + 2), 2)[1:-1]
    exact = np.linalg.solve(rates, (expm(rates) - np.eye(size)) @ np.full(size, 1e3))

    def rhs(t, y, p):
        return p["D"] * jnp.diff(jnp.pad(y[0], 1), 2) + 1e3

    data = {"time": [1.0], "middle": [exact[size // 2]]}
    model = jaxfit.ODE(rhs, {"u": np.zeros(size)}, observables={"middle": lambda t, y, p: y[0, size // 2]})
    return jaxfit.Problem(model, data, {"D": jaxfit.LogUniform(0.01, 1e7)})


@pytest.fixture
def stiff_steppers(monkeypatch):
    """The arguments of each Rosenbrock stepper that has been built."""
    calls, make = [], ode_lanes.RosenbrockStepper
    monkeypatch.setattr(ode_lanes, "RosenbrockStepper", lambda *args: calls.append(args) or make(*args))
    return calls


@pytest.mark.slow
def test_a_large_model_gets_its_stiff_solver_when_a_member_needs_it(stiff_steppers):
    problem = heated_rod(101)
    assert problem.evaluate({"D": [0.1, 1]}).failure == [None, None]
    assert not stiff_steppers
    assert problem.evaluate({"D": [1e6, 1]}).value[0] < 1e-16
    assert stiff_steppers


@pytest.mark.slow
def test_a_fit_goes_on_when_a_large_model_turns_stiff(stiff_steppers):
    result = jaxfit.fit(heated_rod(101), "lm", start={"D": 30}, starts=1, max_evals=600)
    assert result.best_parameters["D"] == pytest.approx(1e6, rel=1e-3)
    assert stiff_steppers
    assert result.failed_evaluations == 0


@pytest.mark.slow
def test_a_model_of_500_states_works():
    assert heated_rod(500).evaluate({"D": 1e6}).value < 1e-12
