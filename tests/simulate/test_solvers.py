"""Solvers and engines, against SciPy and analytic solutions."""

import functools

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfit
from jaxfit.simulate.engines.solver_choice import explicit_pair_of
from jaxfit.simulate.solvers.explicit_pairs import TSIT5

TIMES = np.linspace(0, 6, 14)
VALUES = {"a": 1.1, "b": 0.4}


def forced_predation(t, y, p, xp=jnp):
    return [p["a"] * y[0] - p["b"] * y[0] * y[1] + xp.sin(t), p["b"] * y[0] * y[1] - y[1]]


MODEL = jaxfit.ODE(forced_predation, {"prey": 4.0, "predator": 2.0})


@functools.cache
def by_scipy():
    def rhs(t, y):
        return forced_predation(t, y, VALUES, np)

    return solve_ivp(rhs, (0, 6), [4, 2], "DOP853", TIMES, rtol=1e-13, atol=1e-13).y.T


def error(**settings):
    table = jaxfit.Problem(MODEL, parameters=VALUES, **settings).simulate(times=TIMES)
    return abs(table[["prey", "predator"]].to_numpy() / by_scipy() - 1).max()


@pytest.mark.slow
@pytest.mark.parametrize("solver", "auto tsit5 dopri5 dopri8 bosh3 heun midpoint ralston".split())
def test_each_explicit_solver_agrees_with_scipy(solver):
    assert error(engine="lanes", solver=solver, rtol=1e-8, atol=1e-8, max_steps=10**6) < 1e-6


def test_the_error_follows_the_tolerance():
    assert 1e-7 < error(rtol=1e-4, atol=1e-4) < 1e-2
    assert error(rtol=1e-12, atol=1e-12) < 1e-10


@pytest.mark.parametrize(
    "settings",
    [
        {"engine": "diffrax"},
        pytest.param({"solver": "kvaerno5"}, marks=pytest.mark.slow),
        pytest.param({"controller": diffrax.PIDController(1e-9, 1e-9)}, marks=pytest.mark.slow),
        {"solver": diffrax.Tsit5(), "controller": diffrax.ConstantStepSize(), "dt0": 0.01},
    ],
    ids=["default", "implicit", "controller", "constant steps"],
)
def test_the_diffrax_engine_agrees_with_scipy(settings):
    assert error(**settings) < 1e-6


def test_a_solver_without_an_error_estimate_takes_the_steps_given():
    model = jaxfit.ODE(lambda t, y, p: -y, {"x": 1.0})
    table = jaxfit.Problem(model, solver=diffrax.Euler(), dt0=0.25).simulate(times=[1])
    assert table.x[0] == pytest.approx(0.75**4)


def test_output_times_change_neither_the_steps_nor_their_number():
    problem = jaxfit.Problem(MODEL, parameters=VALUES, rtol=1e-4, atol=1e-4, max_steps=100)
    few, many = problem.simulate(times=[3, 6]), problem.simulate(times=np.linspace(0, 6, 2001))
    np.testing.assert_allclose(many.iloc[[1000, 2000]], few, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_the_default_tolerances_suit_any_unit(size):
    model = jaxfit.ODE(lambda t, y, p: [y[1] / size, -y[0] / size], {"x": size, "v": 0.0})
    table = jaxfit.Problem(model).simulate(times=size * TIMES)
    np.testing.assert_allclose(table.x / size, np.cos(TIMES), atol=1e-6)


@pytest.mark.slow
def test_a_late_and_a_negative_start():
    for t0 in (-5.0, 2020.0):
        model = jaxfit.ODE(lambda t, y, p, t0=t0: 2 * (t - t0), {"x": 1.0}, t0=t0)
        np.testing.assert_allclose(jaxfit.Problem(model).simulate(times=t0 + TIMES).x, 1 + TIMES**2)


@pytest.mark.slow
def test_a_model_without_generated_code_agrees_too():
    mass = np.array([[2.0, 1.0], [0.0, 1.0]])
    model = jaxfit.ODE(lambda t, y, p: jnp.linalg.solve(mass * p["m"], -mass @ y), {"x": 1.0, "z": 2.0})
    table = jaxfit.Problem(model, parameters={"m": 2}).simulate(times=TIMES)
    np.testing.assert_allclose(table.z, 2 * np.exp(-TIMES / 2), rtol=1e-6)


def test_array_states_diffuse_as_the_matrix_exponential_says():
    from scipy.linalg import expm

    def rhs(t, y, p):
        return p["D"] * jnp.diff(jnp.pad(y[0], 1, "edge"), 2)

    first = np.cos(np.arange(40.0)) ** 2
    table = jaxfit.Problem(jaxfit.ODE(rhs, {"u": first}), parameters={"D": 0.7}).simulate(times=[2])
    laplacian = np.diff(np.pad(np.eye(40), ((1, 1), (0, 0)), "edge"), 2, axis=0)
    assert list(table.columns[:3]) == ["time", "u[0]", "u[1]"]
    np.testing.assert_allclose(table.iloc[0, 1:], expm(1.4 * laplacian) @ first, rtol=1e-6)


def test_the_default_pair_is_the_tsit5_of_diffrax(float64):
    reference = explicit_pair_of(diffrax.Tsit5())
    assert TSIT5._replace(dense_weights=None) == reference._replace(dense_weights=None)
    for fraction in jnp.linspace(0, 1, 6):
        np.testing.assert_allclose(TSIT5.dense_weights(fraction), reference.dense_weights(fraction), 0, 1e-14)
