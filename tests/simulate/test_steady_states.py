"""Steady states, as a measurement and as a pre-equilibration."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfit
from jaxfit.lanes.dependence import is_linear

RATES = st.floats(-9, 6).map(lambda power: 10.0**power)


def exchange(t, y, p):
    flux = p["on"] * y[0] - p["off"] * y[1]
    return [-flux, flux]


@functools.cache
def binding():
    def rhs(t, y, p):
        flux = p["on"] * y[0] * y[1] - p["off"] * y[2]
        return [-flux, -flux, flux]

    model = jaxfit.ODE(rhs, {"A": 1.0, "B": 2.0, "AB": 0.0})
    return jaxfit.Problem(model, None, {"on": 1, "off": 1}, times=[np.inf], cost=lambda s, p: s["AB"][0])


@given(RATES, RATES)
def test_conservation_laws_hold_however_slow_or_fast_the_system(on, off):
    total = 3 + off / on
    expected = 4 / (total + np.sqrt(total**2 - 8))
    assert binding().evaluate({"on": on, "off": off}).value == pytest.approx(expected, rel=1e-6, abs=1e-9)


@functools.cache
def linear():
    def rhs(t, y, p):
        return [p["turn"] * y[1] + p["pull"] * (2 - y[0]) + p["push"], -p["turn"] * y[0] - p["damp"] * y[1]]

    parameters = dict.fromkeys(["turn", "pull", "push", "damp"], 0.0)
    model = jaxfit.ODE(rhs, {"x": 1.0, "v": 0.5})
    return jaxfit.Problem(model, None, parameters, times=[np.inf], cost=lambda s, p: s["x"][0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("point", "expected"),
    [({}, 1), ({"pull": 1e-13}, 2), ({"pull": 1e-12, "damp": 1e6}, 2), ({"turn": 1, "damp": 0.1}, 0)],
)
def test_a_slow_system_is_followed_to_its_end(point, expected):
    assert linear().evaluate(point).value == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "point",
    [{"turn": 1}, {"turn": 1e-9}, {"push": 1}, {"push": 1e-15}, {"pull": -1}, {"turn": 1, "damp": -0.1}],
)
def test_oscillation_and_growth_have_no_steady_state(point):
    assert "no steady state" in linear().evaluate(point).failure


@functools.cache
def compartments(**options):
    """Only the last of three compartments has an outflow. Integrating would take over 50 steps."""

    def rhs(t, y, p):
        first, second = p["a"] * y[0] - p["b"] * y[1], p["c"] * y[1]
        return [p["inflow"] - first, first - second, second - p["d"] * y[2]]

    model, parameters = jaxfit.ODE(rhs, {"x": 1.0, "y": 0.0, "z": 2.0}), dict.fromkeys([*"abcd", "inflow"], 1)
    return jaxfit.Problem(model, None, parameters, times=[np.inf], cost=lambda s, p: s["x"][0], **options)


@given(st.lists(st.floats(-1.5, 1.5), min_size=4, max_size=4), RATES)
def test_newtons_method_finds_a_linear_steady_state_in_a_few_steps_in_any_unit_of_time(powers, unit):
    a, b, c, d = unit * 10 ** np.array(powers)
    evaluation = compartments(max_steps=8).evaluate({"a": a, "b": b, "c": c, "d": d, "inflow": unit})
    assert evaluation.value == pytest.approx(unit * (1 + b / c) / a, rel=1e-9)


@pytest.mark.parametrize("rtol", [1e-8, 1e-12])
def test_slow_and_badly_conditioned_linear_models_reach_their_steady_state(rtol):
    a, b, c, _, inflow = rates = 10.0 ** np.random.default_rng(0).integers(-13, -5, (5, 200))
    points = dict(zip([*"abcd", "inflow"], rates, strict=True))
    values = compartments(rtol=rtol).evaluate(points).value
    np.testing.assert_allclose(values, inflow * (1 + b / c) / a, rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda y, k: jnp.exp(k) * y[::-1] - y / k + k**2, True),
        (lambda y, k: jnp.where(k > 0, y, 1) - jnp.ones((2, 2)) @ y, True),
        (lambda y, k: y * y[::-1], False),
        (lambda y, k: k / y, False),
        (lambda y, k: jnp.where(y > k, 3, 1) - y, False),
        (lambda y, k: jnp.floor(y) - y, False),
        (lambda y, k: jnp.maximum(y, k), False),
    ],
)
def test_only_a_rate_that_is_linear_everywhere_counts_as_linear(function, expected):
    assert is_linear(function, 0, np.ones(2), np.ones(2)) == expected


def test_a_slow_leak_behind_a_fast_exchange_is_not_declared_steady():
    def rhs(t, y, p):
        return [-p["fast"] * (y[0] - y[1]), p["fast"] * (y[0] - y[1]) - p["leak"] * (y[1] - 3)]

    model = jaxfit.ODE(rhs, {"a": 1, "b": 0})
    problem = jaxfit.Problem(model, {"time": [np.inf], "a": [3]}, {"fast": 1, "leak": 1})
    evaluation = problem.evaluate({"fast": [1, 1e3, 1e5], "leak": [1e-9, 1e-6, 1e-5]})
    np.testing.assert_allclose(evaluation.value, 0, atol=1e-4)


def test_a_file_measures_the_steady_state_that_follows_the_last_event_and_input(tmp_path):
    (tmp_path / "data.csv").write_text("time,B\ninf,0\n0,1\nInf,1\n")
    model = jaxfit.ODE(
        exchange,
        {"A": 1, "B": 0},
        inputs={"on": jaxfit.Input([0, 500, 600], [1, 1, 3])},
        events=[jaxfit.Event(lambda t, y, p: {"A": y[0] + 3}, time=1000)],
    )
    assert jaxfit.Problem(model, tmp_path / "data.csv", {"off": 1}).evaluate().value == pytest.approx(
        9 + 1 + 4
    )


CONDITIONS = {"rest": {"on": 1}, "kept": {"on": 3}, "reset": {"on": 3, "A": 2}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preequilibrate", "starts"),
    [
        ("rest", [(0.5, 0.5), (0.5, 0.5), (2, 0.5)]),
        ({"on": 4, "B": "off"}, [(0.4, 1.6), (0.4, 1.6), (2, 1.6)]),
        ({"kept": "reset", "reset": {"on": 0.25}}, [(1, 0), (0.5, 1.5), (2, 0.2)]),
    ],
)
@pytest.mark.parametrize("estimated", [False, True])
def test_a_preequilibration_hands_on_the_states_that_a_condition_does_not_set(
    preequilibrate, starts, estimated
):
    model = jaxfit.ODE(exchange, {"A": "A" if estimated else 1, "B": 0})
    parameters = {"off": 1} | ({"A": 1} if estimated else {})
    problem = jaxfit.Problem(model, None, parameters, conditions=CONDITIONS, preequilibrate=preequilibrate)
    simulated = problem.simulate(times=[0, np.inf])
    np.testing.assert_allclose(simulated[["A", "B"]][::2], starts, atol=1e-7)
    np.testing.assert_allclose(simulated["B"][1::2], np.sum(starts, axis=1) * [0.5, 0.75, 0.75], atol=1e-7)


def test_time_stands_still_in_a_preequilibration():
    model = jaxfit.ODE(
        lambda t, y, p: p["u"] + t - y,
        {"x": 0},
        inputs={"u": jaxfit.Input([2, 3], [1, 9])},
        events=[jaxfit.Event(lambda t, y, p: 2 * y, time=2)],
        t0=2,
    )
    assert jaxfit.Problem(model, preequilibrate={}).simulate(times=[2])["x"][0] == pytest.approx(6)


def test_a_failed_preequilibration_fails_its_member_alone():
    model = jaxfit.ODE(lambda t, y, p: p["u"] - p["k"] * y, {"x": 0})
    data = {"time": [0], "x": [0]}
    evaluation = jaxfit.Problem(model, data, {"k": 1, "u": 0}, preequilibrate={"u": 1}).evaluate(
        {"k": [0.5, 0, 1]}
    )
    np.testing.assert_allclose(evaluation.value, [4, np.nan, 1])
    assert "no steady state" in evaluation.failure[1]


def test_a_solver_that_cannot_find_steady_states_is_refused():
    with pytest.raises(jaxfit.InputError, match="steady state needs"):
        binding().replace(solver="tsit5")
