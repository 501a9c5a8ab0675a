"""Tiny states, tails on log scale and other units of time, all with the default tolerances."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import gamma

import jaxfit

pytestmark = pytest.mark.slow
INPUTS = Path(__file__).parents[1] / "inputs"
TIMES = np.arange(1.0, 7)


def molar_binding(**options):
    folder = INPUTS / "molar_binding"
    tables = {"data": "data.csv", "parameters": "par.csv", "observables": "obs.csv"}
    return jaxfit.read_problem(
        folder / "bind.ant", **{key: folder / name for key, name in tables.items()}, **options
    )


def log_tail(**options):
    folder = INPUTS / "log_tail"
    tables = {name: folder / f"{name}.csv" for name in ("data", "parameters", "observables")}
    return jaxfit.read_problem(folder / "model.ant", **tables, **options)


def test_a_model_in_moles_per_litre_is_fitted_and_simulated():
    problem = molar_binding()
    assert problem.evaluate({"kon": [1e7], "koff": [0.01]}).chi2[0] < 1e-8
    result = jaxfit.fit(problem)
    assert result.stop_reason == "converged" and result.details.tightenings == 0
    assert result.best_parameters == pytest.approx({"kon": 1e7, "koff": 0.01}, rel=1e-5)
    np.testing.assert_allclose(problem.simulate().bound, problem.measurements.measurement, rtol=1e-6)


@pytest.mark.parametrize("options", [{"solver": "rodas4"}, {"engine": "diffrax"}])
def test_other_solvers_follow_the_sizes_too(options):
    assert molar_binding(**options).evaluate({"kon": [1e7], "koff": [0.01]}).chi2[0] < 1e-8


def test_a_given_atol_is_kept():
    model = jaxfit.ODE(lambda t, y, p: -6 * y, {"x": 1.0})
    tail = jaxfit.Problem(model, atol=1e-6, solver="tsit5").simulate(times=[6]).x[0]
    assert 1e-12 < abs(tail) < 1e-5  # in place of 2e-16


def test_a_tail_on_log_scale_keeps_its_digits():
    problem, rates = log_tail(), np.array([6, 7, 20, 100])
    expected = [(((rate - 6) * TIMES / 0.1) ** 2).sum() for rate in rates]
    np.testing.assert_allclose(problem.evaluate({"k": rates}).chi2, expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(problem.simulate({"k": 20}).X, np.exp(-20 * TIMES), rtol=1e-6)


def logarithms(simulation, p):
    return jnp.log(simulation["b"]) - np.log(chain(10))


def chain(rate):
    return (np.exp(-rate * TIMES) - np.exp(-30 * TIMES)) * rate / (30 - rate)


RELATIVE_RESIDUALS = (chain(9) - chain(10)) / (0.1 * chain(10))
WAYS_TO_READ = {
    "proportional noise": (
        {"data": {"time": TIMES, "b": chain(9)}, "observables": {"b": jaxfit.Observable(noise="0.1 * b")}},
        (RELATIVE_RESIDUALS**2).sum(),
    ),
    "a column of tiny SDs": (
        {"data": {"time": TIMES, "b": chain(9), "b_SD": 0.1 * chain(10)}},
        (RELATIVE_RESIDUALS**2).sum(),
    ),
    "a ratio": (
        {"data": {"time": TIMES, "share": 0 * TIMES}},
        ((chain(10) / np.exp(-10 * TIMES)) ** 2).sum(),
    ),
}


@pytest.mark.parametrize("way", WAYS_TO_READ)
def test_a_state_that_falls_to_1e_minus_26_is_read_rightly(way):
    (arguments, expected), observables = WAYS_TO_READ[way], {"share": lambda t, y, p: y[1] / y[0]}
    model = jaxfit.ODE(
        lambda t, y, p: [-p["k"] * y[0], p["k"] * y[0] - 30 * y[1]], {"a": 1, "b": 0}, observables=observables
    )
    problem = jaxfit.Problem(model, parameters={"k": (1, 20)}, solver="tsit5", **arguments)
    assert problem.evaluate({"k": [10]}).chi2[0] == pytest.approx(expected, rel=1e-5)


def test_a_residual_function_may_take_logarithms():
    model = jaxfit.ODE(lambda t, y, p: [-p["k"] * y[0], p["k"] * y[0] - 30 * y[1]], {"a": 1, "b": 0})
    problem = jaxfit.Problem(model, None, {"k": (1, 20)}, times=TIMES, residuals=logarithms, solver="tsit5")
    assert problem.evaluate({"k": [10]}).value[0] < 1e-10


def test_the_end_of_a_chain_is_read_on_log_scale_soon_after_a_late_start():
    def rhs(t, y, p):
        return p["k"] * (jnp.append(t > 5, y[:-1]) - y)

    times = 5 + np.array([0.01, 0.1, 1, 10])
    model = jaxfit.ODE(rhs, {f"x{number}": 0 for number in range(8)}, switch_times=[5])
    data, observables = (
        {"time": times, "x7": gamma.cdf(times - 5, 8)},
        {"x7": jaxfit.Observable(noise=1, transform="log")},
    )
    problem = jaxfit.Problem(model, data, {"k": (0.1, 10)}, observables=observables, solver="tsit5")
    assert problem.evaluate({"k": [1]}).chi2[0] < 1e-12


def test_a_tiny_state_that_drives_a_large_one():
    def rhs(t, y, p):
        return [1e-15 * p["k"] * jnp.cos(20 * t), 1e12 * y[0], 0 * y[2]]

    model = jaxfit.ODE(rhs, {"hidden": 0, "seen": 1e-3, "large": 1})
    exact = 1e-3 * (1 + 8 * (1 - np.cos(20 * TIMES)) / 400)
    problem = jaxfit.Problem(
        model, {"time": TIMES, "seen": exact, "seen_SD": 1e-7 + 0 * TIMES}, {"k": (1, 10)}
    )
    assert problem.evaluate({"k": [8]}).chi2[0] < 1e-4


def test_a_population_grows_back_from_almost_nothing():
    model = jaxfit.ODE(lambda t, y, p: jnp.where(t < 1, -p["kill"], 20) * y, {"cells": 1}, switch_times=[1])
    problem = jaxfit.Problem(model, {"time": [3], "cells": [0.5]}, {"kill": (1, 100)})
    expected = (np.exp(40 - np.array([40, 41])) - 0.5) ** 2
    np.testing.assert_allclose(problem.evaluate({"kill": [40, 41]}).chi2, expected, rtol=1e-5)


def test_a_state_that_is_only_rounding_does_not_stall_the_solver():
    def rhs(t, y, p):
        return [-y[0], (y[0] * 0.1) * 3 - y[0] * 0.3]

    table = jaxfit.Problem(jaxfit.ODE(rhs, {"x": 1, "net": 0}), max_steps=500).simulate(times=TIMES)
    np.testing.assert_allclose(table.x, np.exp(-TIMES), rtol=1e-6)
    assert abs(table.net).max() < 1e-14


def test_a_steady_state_in_any_units():
    """From a small seed, a long first step would lead to the unstable state at zero."""

    def rhs(t, y, p):
        return [p["rate"] * y[0] * (1 - y[0]), p["rate"] * (p["size"] * y[0] - y[1])]

    model = jaxfit.ODE(rhs, {"cells": 1e-6, "product": 0})
    problem = jaxfit.Problem(
        model,
        {"time": [np.inf], "share": [0.5]},
        {"rate": 1, "size": 1},
        observables={"share": "product / size"},
    )
    rates, sizes = (grid.ravel() for grid in np.meshgrid([1e-12, 1, 1e12], [1e-24, 1e-12, 1, 1e12]))
    np.testing.assert_allclose(problem.evaluate({"rate": rates, "size": sizes}).chi2, 0.25, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_dae_in_any_unit(unit):
    def rates(y):
        return [-0.04 * y[0] + 1e4 * y[1] * y[2], 0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2]

    model = jaxfit.DAE(
        lambda t, y, p: unit * jnp.array(rates(y / unit)),
        {"a": unit, "b": 0},
        algebraic={"c": 0},
        constraints=lambda t, y, p: y.sum(keepdims=True) - unit,
    )
    times = [0.1, 40, 4e4]
    exact = solve_ivp(
        lambda t, y: [*rates(y), 3e7 * y[1] ** 2], (0, 4e4), [1, 0, 0], "LSODA", times, rtol=1e-11, atol=1e-18
    )
    np.testing.assert_allclose(
        jaxfit.Problem(model).simulate(times=times).iloc[:, 1:] / unit, exact.y.T, rtol=1e-6
    )


def test_a_search_in_single_precision_resolves_tiny_states():
    result = jaxfit.fit(molar_binding(search_dtype="float32", solver="rodas5p"), "de", max_evals=1500)
    assert result.best_parameters == pytest.approx({"kon": 1e7, "koff": 0.01}, rel=1e-2)
    assert result.details.tightenings == 0


def test_a_steep_hill_function_of_tiny_numbers_has_its_slope():
    def rhs(t, y, p):
        return [0 * y[0], 2 * p["a"] * y[0] ** 20 / ((1e-9 * p["b"]) ** 20 + y[0] ** 20)]

    model = jaxfit.ODE(rhs, {"L": 1e-9, "x": 0.0})
    problem = jaxfit.Problem(
        model, {"time": [1.0], "x": [0.5]}, {"a": (0.1, 3), "b": (0.1, 3)}, solver="tsit5"
    )
    assert problem.evaluate({"a": 1, "b": 1}, gradient=True).gradient == pytest.approx({"a": 1, "b": -10})
