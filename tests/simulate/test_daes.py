"""DAEs in both forms, and their consistent values."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxfit
from jaxfit.simulate.models.mass import semi_explicit

TIMES = np.array([0, 0.3, 1, 2.5])


def test_robertson_agrees_with_scipy():
    def rhs(t, y, p=None):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    times = 10.0 ** np.arange(-3, 7)
    expected = solve_ivp(rhs, (0, 1e6), [1, 0, 0], "LSODA", times, rtol=1e-11, atol=1e-18).y.T
    model = jaxfit.DAE(
        lambda t, y, p: [*rhs(t, y)[:2], y.sum() - 1], {"x": 1, "y": 0, "z": 0.4}, mass=[1, 1, 0]
    )
    simulated = jaxfit.Problem(model, atol=1e-14).simulate(times=times)
    np.testing.assert_allclose(simulated[["x", "y", "z"]], expected, rtol=1e-6, atol=1e-13)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(0, 6))
def test_a_mass_matrix_of_any_rank_becomes_a_diagonal(seed, size, rank):
    random, rank = np.random.default_rng(seed), min(rank, size)
    units = 10.0 ** random.integers(-9, 9, (size, 1))
    mass = units * (random.normal(size=(size, rank)) @ random.normal(size=(rank, size)))
    form = semi_explicit(mass)
    np.testing.assert_allclose(form.equations @ mass @ form.from_engine, np.diag(~form.algebraic), atol=1e-9)
    np.testing.assert_allclose(form.to_engine @ form.from_engine, np.eye(size), atol=1e-12)
    assert form.algebraic.sum() == size - rank


def test_a_singular_mass_matrix_keeps_its_product_with_the_initial_state():
    left, right = np.random.default_rng(1).normal(size=(2, 3, 3))
    rates = np.array([[-1, 0.5, 0.2], [0.3, -2, 1], [1, 1, -2]])
    model = jaxfit.DAE(
        lambda t, y, p: left @ rates @ right @ y,
        {"a": 1, "b": 2, "c": 3},
        mass=left @ np.diag([1, 1, 0]) @ right,
    )
    reduced = rates[:2, :2] + np.outer(rates[:2, 2], [0.5, 0.5])
    free = np.array([expm(reduced * t) @ (right @ [1, 2, 3])[:2] for t in TIMES])
    expected = np.linalg.solve(right, np.c_[free, free.mean(axis=1)].T).T
    simulated = jaxfit.Problem(model).simulate(times=TIMES)
    np.testing.assert_allclose(simulated[["a", "b", "c"]], expected, atol=1e-6)


def summing(model, parameters, variable):
    return jaxfit.Problem(model, None, parameters, times=TIMES, cost=lambda s, p: s[variable].sum())


@functools.cache
def coupled():
    def constraints(t, y, p):
        x, u, v = y
        return [p["a"] * u + p["b"] * v - x, p["c"] * u + p["d"] * v - 2 * x]

    model = jaxfit.DAE(lambda t, y, p: -y[0], {"x": 1}, algebraic={"u": 0, "v": 0}, constraints=constraints)
    return summing(model, dict.fromkeys("abcd", 1.0), "u")


@pytest.mark.parametrize("block", [(1, 0, 0, 1), (0, 1, 1, 0), (1e-17, 1, 1, 1), (1, 1, 1, 0), (3, -1, 7, 2)])
def test_coupled_constraints_are_pivoted(block):
    u = np.linalg.solve(np.reshape(block, (2, 2)), [1, 2])[0]
    evaluation = coupled().evaluate(dict(zip("abcd", block, strict=True)))
    assert evaluation.value == pytest.approx(u * np.exp(-TIMES).sum(), rel=1e-7)


@pytest.mark.parametrize(
    "block", [(0, 0, 0, 0), (1, 1, 2, 2), (1, 0, 1, 0), (0.1, 0.7, 0.3, 2.1), (0.1, 0.3, 0.7, 2.1)]
)
def test_constraints_that_do_not_fix_the_states_are_reported(block):
    assert "higher index" in coupled().evaluate(dict(zip("abcd", block, strict=True))).failure


def test_a_pendulum_of_index_three_is_reported():
    def rhs(t, y, p):
        x, z, u, w, pull = y
        return [u, w, -pull * x, -pull * z - 1, x**2 + z**2 - 1]

    model = jaxfit.DAE(rhs, {"x": 1, "z": 0, "u": 0, "w": 0, "pull": 0}, mass=[1, 1, 1, 1, 0])
    assert "higher index" in summing(model, {}, "x").evaluate().failure


CURVES = {  # each with its inverse
    "exp": (jnp.exp, np.log),
    "arctan": (jnp.arctan, np.tan),
    "cube": (lambda z: z**3, np.cbrt),
    "log": (jnp.log, np.exp),
    "sqrt": (jnp.sqrt, np.square),
    "tanh": (jnp.tanh, np.arctanh),
}


@functools.cache
def curved():
    def constraints(t, y, p):
        chosen = [p["curve"] == number for number in range(len(CURVES))]
        curve = jnp.select(chosen, [function(y[1]) for function, _ in CURVES.values()])
        return [curve - y[0], p["unit"] * (y[2] - 1e3 * y[1] ** 2 / 3)]

    model = jaxfit.DAE(
        lambda t, y, p: -y[0], {"x": "x0"}, algebraic={"z": "guess", "w": 0}, constraints=constraints
    )
    return summing(model, {"curve": 0, "guess": 1, "x0": 0.5, "unit": 1}, "z")


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("curve", CURVES)
def test_bad_guesses_and_units_do_not_matter(curve, unit):
    point = {"curve": list(CURVES).index(curve), "unit": unit}
    evaluations = [curved().evaluate(point | {"guess": guess}) for guess in (-10, -1, 0, 1e-30, 0.1, 3, 15)]
    assert [one.failure for one in evaluations] == [None] * 7
    np.testing.assert_allclose(
        [one.value for one in evaluations], CURVES[curve][1](0.5 * np.exp(-TIMES)).sum(), rtol=1e-6
    )


@pytest.mark.parametrize(("curve", "x0"), [("exp", -1), ("arctan", 2), ("sqrt", -1), ("tanh", 2)])
def test_a_constraint_without_a_solution_is_reported(curve, x0):
    assert "no consistent" in curved().evaluate({"curve": list(CURVES).index(curve), "x0": x0}).failure


def test_algebraic_states_follow_time_switches_inputs_and_events():
    def constraints(t, y, p):
        return y[2] ** 3 - (y[0] + jnp.sin(5 * t) / 4 + jnp.where(t < 1, 0, 2) + p["u"]) ** 3

    model = jaxfit.DAE(
        lambda t, y, p: [0, 0],
        {"x": 1, "seen": 0},
        algebraic={"z": 1},
        constraints=constraints,
        switch_times=[1],
        inputs={"u": jaxfit.Input([0, 3], [0, 1], "constant")},
        events=[jaxfit.Event(lambda t, y, p: {"x": 5, "seen": y[2]}, time=2)],
    )
    times = np.arange(41) / 10
    simulated = jaxfit.Problem(model).simulate(times=times)
    expected = 1 + np.sin(5 * times) / 4 + 2 * (times >= 1) + 4 * (times >= 2) + (times >= 3)
    np.testing.assert_allclose(simulated["z"], expected, rtol=1e-6)
    assert simulated["seen"].iloc[-1] == pytest.approx(3 + np.sin(10) / 4)


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_a_condition_on_an_algebraic_state_fires_once_for_each_crossing(rtol):
    count = jaxfit.Event(lambda t, y, p: {"n": y[0] + 1}, condition=lambda t, y, p: y[1] - p["level"])
    model = jaxfit.DAE(
        lambda t, y, p: 0,
        {"n": 0},
        algebraic={"z": 0},
        constraints=lambda t, y, p: jnp.sinh(y[1]) + jnp.cos(t) * 2,
        events=[count],
    )
    problem = jaxfit.Problem(model, None, {"level": 0.0}, rtol=rtol)
    simulated = problem.simulate({"level": np.linspace(-1.3, 1.3, 24)}, times=[10 * np.pi])
    np.testing.assert_array_equal(simulated["n"], 10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either `mass`"),
        ({"mass": [1, 0, 0]}, "2 by 2"),
        ({"mass": lambda p: 1}, "constant"),
        ({"algebraic": {}, "constraints": min}, "at least one"),
        ({"algebraic": {"x": 0}, "constraints": min}, "both a differential"),
        ({"algebraic": {"w": 0}, "constraints": lambda t, y, p: y}, "the constraints"),
    ],
)
def test_a_wrong_dae_is_refused(arguments, message):
    with pytest.raises(jaxfit.InputError, match=message):
        jaxfit.Problem(jaxfit.DAE(lambda t, y, p: -y[:2], {"x": 1, "z": 1}, **arguments))
