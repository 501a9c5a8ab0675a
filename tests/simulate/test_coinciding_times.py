"""Times that differ only by rounding, doses at one time, events that accumulate, and counts of molecules."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit import Event

pytestmark = pytest.mark.slow


def dosed(*events, **options):
    return jaxfit.ODE(lambda t, y, p: -0 * y, {"x": 0.0}, events=events, **options)


def add_one(t, y, p):
    return y + 1


def test_two_doses_at_one_time_both_count_and_one_before_the_start_fails_by_name():
    problem = jaxfit.Problem(dosed(Event(add_one, time=[2, "T"])), None, {"T": (-1, 3)}, solver="tsit5")
    with pytest.warns(match="before the model's start"):
        table = problem.simulate({"T": [1.999, 2, 2.001, 0.3 - 0.1 - 0.2, -1]}, times=[3])
    np.testing.assert_array_equal(table.x, [2, 2, 2, 2, np.nan])


def test_a_fixed_dose_before_the_start_is_refused():
    with pytest.raises(jaxfit.InputError, match=r"event 1 is at the time -12, before .* earlier t0"):
        jaxfit.Problem(dosed(Event(add_one, time=[-12, 0, 2]))).simulate(times=[3])


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_an_output_sees_the_dose_whose_time_differs_by_rounding(unit):
    doses, outputs = np.arange(0, 3, 0.1) * unit, np.round(np.arange(0, 3, 0.1), 6) * unit
    assert np.any(doses > outputs)
    problem = jaxfit.Problem(dosed(Event(add_one, time=list(doses))), solver="tsit5")
    np.testing.assert_array_equal(problem.simulate(times=outputs).x, np.arange(1, 31))


def test_events_whose_times_differ_by_rounding_act_in_the_order_of_their_list():
    events = Event(add_one, time=[0.1 * 3, 0.1 * 3]), Event(lambda t, y, p: 10 * y * (t == 0.1 * 3), time=0.3)
    assert jaxfit.Problem(dosed(*events), solver="tsit5").simulate(times=[1]).x[0] == 20


def test_doses_and_a_switch_at_one_time_each_have_their_own_derivative():
    events = [Event(add_one, time=2), Event(lambda t, y, p: y + 3, time="dose"), Event(add_one, time="first")]
    model = jaxfit.ODE(lambda t, y, p: 5 * (t > p["lag"]) - y, {"x": 0.0}, events=events)
    point = {"dose": 2, "lag": 2, "first": 0}
    evaluation = jaxfit.Problem(model, {"time": [3], "x": [0]}, point, solver="tsit5").evaluate(gradient=True)
    x = 4 / np.e + 5 * (1 - 1 / np.e) + np.exp(-3)
    expected = 2 * x * np.array([3 / np.e, -5 / np.e, np.exp(-3)])
    np.testing.assert_allclose([*evaluation.gradient.values()], expected, rtol=1e-6)


def test_a_fitted_dose_does_not_move_a_fixed_switch():
    model = jaxfit.ODE(lambda t, y, p: 5 * (t > 2) - y, {"x": 0.0}, events=[Event(add_one, time="dose")])
    problem = jaxfit.Problem(model, {"time": [3], "x": [0]}, {"dose": 2}, solver="tsit5")
    x = 1 / np.e + 5 * (1 - 1 / np.e)
    assert problem.evaluate(gradient=True).gradient["dose"] == pytest.approx(2 * x / np.e, rel=1e-6)


def infused():
    def rhs(t, y, p):
        return 3.0 * ((t >= p["lag"]) & (t < p["lag"] + 1)) + 5 * (t > 2) - y

    x = 3 * (np.e - 1) * np.exp(0.2 - 4) + 5 * (1 - np.exp(-2))  # for a lag of 0.2
    return jaxfit.Problem(
        jaxfit.ODE(rhs, {"x": 0.0}), {"time": [4], "x": [x]}, {"lag": (0, 3)}, solver="tsit5"
    )


def test_a_fitted_switch_on_the_start_or_on_another_switch_has_its_own_derivative():
    lags = np.array([0, 0.5, 1, 2])
    left = 3 * (np.e - 1) * np.exp(np.r_[lags, 0.2] - 4)
    evaluation = infused().evaluate({"lag": lags}, gradient=True)
    np.testing.assert_allclose(evaluation.gradient["lag"], 2 * (left[:-1] - left[-1]) * left[:-1], rtol=1e-5)


def test_a_gradient_method_leaves_a_lag_of_zero():
    model = jaxfit.ODE(lambda t, y, p: 1.0 * (t >= p["lag"]) + 0 * y, {"x": 0.0})
    problem = jaxfit.Problem(model, {"time": [4], "x": [3.8]}, {"lag": (0, 2)}, solver="tsit5")
    assert jaxfit.fit(problem, "lbfgs", starts=1, start={"lag": 0}).x == pytest.approx([0.2], rel=1e-5)


def test_observables_compare_the_time_exactly():
    observables = {
        "days": lambda t, y, p: jnp.floor(t / p["T"]),
        "hour": lambda t, y, p: t % p["T"],
        "after": lambda t, y, p: t - 3 * p["T"] > 0,
        "from": lambda t, y, p: t >= 3 * p["T"],
        "level": lambda t, y, p: p["u"],
    }
    model = dosed(observables=observables, inputs={"u": jaxfit.Input([0, 0.1 * 3], [0, 1], "constant")})
    problem = jaxfit.Problem(
        model, None, {"T": (0, 100)}, observables={"text": "floor(time / T)"}, solver="tsit5"
    )
    for period, times in ((49, [49, 98, 147]), (0.1, [0.1, 0.2, 0.3])):
        table = problem.simulate({"T": period}, times=times)
        expected = [[1, 2, 3], [1, 2, 3], [0, 0, 0], [0, 0, 0], [0, 0, 1]]
        np.testing.assert_allclose(table[["days", "text", "hour", "after", "from"]].T, expected, atol=1e-13)
        assert table.level[2] == 1


def test_an_output_at_the_start_of_a_stage_sees_it_despite_rounding():
    model = dosed(stages=[jaxfit.Stage(0.1 * 3, enter=lambda t, y, p: y + 1)])
    assert jaxfit.Problem(model, {"time": [0.3], "x": [3]}, solver="tsit5").evaluate().value == 4


def test_an_event_on_a_condition_of_time_sees_an_input_that_steps_then():
    event = Event(lambda t, y, p: y + p["u"], condition=lambda t, y, p: t - 0.1 * 3)
    model = dosed(event, inputs={"u": jaxfit.Input([0, 0.1 * 3], [1, 5], "constant")})
    assert jaxfit.Problem(model, solver="tsit5").simulate(times=[0.3]).x[0] == 5


def from_antimony(folder, text, parameters):
    (folder / "model.ant").write_text(text)
    return jaxfit.read_problem(folder / "model.ant", parameters=parameters, solver="tsit5")


def test_a_ball_that_comes_to_rest_fails_by_name(tmp_path):
    text = "e = 1; ground = 0; x = ground + 1; v = 0; x' = v; v' = -2; at x < ground: v = -e * v"
    problem = from_antimony(tmp_path, text, {"e": (0, 1), "ground": (0, 100)})
    with pytest.warns(match="events fire without end") as caught:
        table = problem.simulate(
            {"e": [1, 0.8, 0.001, 0.8], "ground": [0, 0, 0, 100]}, times=[20], variables=["x"]
        )
    np.testing.assert_allclose(table.x, [1, np.nan, np.nan, np.nan], rtol=1e-6)
    assert all("without end" in str(warning.message) for warning in caught)


def test_events_at_ever_shorter_intervals_fail_by_name(tmp_path):
    text = "r = 1; T = 1; d = 1; n = 0; at time >= T: T = T + r * d, d = r * d, n = n + 1"
    with pytest.warns(match="events fire without end"):
        table = from_antimony(tmp_path, text, {"r": (0, 1)}).simulate(
            {"r": [1, 0.5]}, times=[3.5], variables=["n"]
        )
    np.testing.assert_array_equal(table.n, [3, np.nan])


def test_events_whose_changes_vanish_leave_the_model_at_their_limit(tmp_path):
    # Each event halves the distance of `a` from 1, so the last is at the time 1, with a = b = 1.
    text = "k = 1; a = 2; b = 1; a' = -k; b' = k; at b > a: b = 1"
    table = from_antimony(tmp_path, text, {"k": 1}).simulate(times=[3], variables=["a", "b"])
    np.testing.assert_allclose(table[["a", "b"]], [[-1, 3]], rtol=1e-9)


def test_a_trigger_of_equality_finds_its_crossing(tmp_path):
    text = """size = 1; x = size; v = 0; n = 0; m = 0; x' = v; v' = -x
        at x == 0: n = n + 1; at sin(time) == 0: m = time"""
    problem = from_antimony(tmp_path, text, {"size": (0, 1e9)})
    table = problem.simulate({"size": [1, 1e9]}, times=[20], variables=["n", "m"])
    np.testing.assert_allclose(table[["n", "m"]], [[6, 6 * np.pi]] * 2)


def test_a_reaction_cannot_take_molecules_that_are_not_there():
    model = jaxfit.Reactions({"loss": (lambda y, p: 5.0, {"m": -2})}, initial={"m": "first"})
    with pytest.warns(match="initial count of a species is negative"):
        table = jaxfit.Problem(model, None, {"first": (-9, 9)}).simulate({"first": [2, 3, -1]}, times=[4])
    np.testing.assert_array_equal(table.m, [0, 1, np.nan])
