"""Members of one population do not affect each other, and those that fail say why."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfit

TIMES = np.array([0.5, 1, 2.0])
HEALTHY = {"growth": 0.0, "decay": 1.0, "drain": 0.0, "pitch": 0.0, "x0": 1.0}


def rhs(t, y, p):
    return [
        p["growth"] * y[0] ** 2 - p["decay"] * y[0],
        jnp.sqrt(1 - p["drain"] * t) * jnp.cos(p["pitch"] * t),
    ]


@functools.cache
def problem(engine="lanes"):
    model = jaxfit.ODE(rhs, {"x": lambda p: jnp.sqrt(p["x0"]), "z": 0.0})
    return jaxfit.Problem(model, {"time": TIMES, "x": 0 * TIMES}, HEALTHY, engine=engine, max_steps=2000)


def evaluate(*members, engine="lanes"):
    columns = {name: [member.get(name, value) for member in members] for name, value in HEALTHY.items()}
    return problem(engine).evaluate(columns)


DECAYS = [{"decay": rate} for rate in np.geomspace(0.01, 30, 40)]
FAILING = {
    "blow up": {"growth": 2, "decay": 0},
    "NaN or infinite": {"drain": 0.6},
    "ran out of steps": {"pitch": 1e6},
    "initial value": {"x0": -1},
}


@pytest.mark.parametrize("engine", ["lanes", "diffrax"])
def test_a_population_agrees_with_the_analytic_solution(engine):
    exact = [np.exp(-2 * member["decay"] * TIMES).sum() for member in DECAYS]
    np.testing.assert_allclose(evaluate(*DECAYS, engine=engine).value, exact, rtol=1e-6, atol=1e-14)


@given(st.permutations(range(40)), st.dictionaries(st.integers(0, 39), st.sampled_from(list(FAILING))))
def test_a_value_depends_neither_on_its_place_nor_on_its_neighbours(order, failing):
    members = [FAILING[failing[place]] if place in failing else DECAYS[i] for place, i in enumerate(order)]
    expected = evaluate(*DECAYS).value[order]
    expected[list(failing)] = np.nan
    np.testing.assert_array_equal(evaluate(*members).value, expected)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 50_000])
def test_a_value_does_not_depend_on_the_size_of_the_population(size):
    decays = np.resize([member["decay"] for member in DECAYS], size)
    values = problem().evaluate({"decay": decays}).value
    np.testing.assert_allclose(values, np.resize(evaluate(*DECAYS).value, size), rtol=1e-10)


@pytest.mark.parametrize("cause", FAILING)
def test_a_failure_half_way_gives_its_cause_and_no_number(cause):
    evaluation = evaluate(FAILING[cause], *DECAYS[1:])
    assert np.isnan([evaluation.value[0], evaluation.chi2[0]]).all()
    assert cause in evaluation.failure[0]
    assert evaluation.failure[1:] == [None] * 39


@pytest.mark.slow
def test_the_diffrax_engine_fails_the_same_members():
    evaluation = evaluate(*FAILING.values(), *DECAYS[4:], engine="diffrax")
    assert np.isnan(evaluation.value[:4]).all()
    np.testing.assert_array_equal(evaluation.value[4:], evaluate(*DECAYS, engine="diffrax").value[4:])


def test_simulate_warns_of_a_failure_and_keeps_the_other_points():
    with pytest.warns(UserWarning, match="point 'wild'.*blow up"):
        table = problem().simulate({"point": ["wild", "tame"], "growth": [3, 0]}, variables="x")
    np.testing.assert_allclose(table.x, [np.nan] * 3 + list(np.exp(-TIMES)), rtol=1e-6)


@pytest.mark.parametrize("engine", ["lanes", pytest.param("diffrax", marks=pytest.mark.slow)])
def test_a_failure_in_one_stage_is_not_healed_by_the_next(engine):
    reset = jaxfit.Stage(1, enter=lambda t, y, p: jnp.zeros(1))
    model = jaxfit.ODE(lambda t, y, p: y**2, {"x": 2.0}, stages=[reset])
    assert np.isnan(jaxfit.Problem(model, {"time": [2], "x": [0]}, engine=engine).evaluate().value)


@pytest.mark.slow
@pytest.mark.parametrize("power", [lambda x, n: x**n, lambda x, n: jnp.where(x > 0, n * x * jnp.log(x), 0)])
def test_a_state_at_zero_is_no_failure(power):
    model = jaxfit.ODE(lambda t, y, p: [0, power(y[0], p["n"]) + jnp.sqrt(y[0]) + 1], {"x": 0.0, "z": 0.0})
    assert jaxfit.Problem(model, parameters={"n": 2.5}).simulate(times=[2]).z[0] == pytest.approx(2)
