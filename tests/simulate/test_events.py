"""Events at known times and on conditions, against exact solutions."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfit
from jaxfit import Event


def probing(model, parameters, times, variable, **options):
    """A problem whose value is the sum of `variable` over `times`."""
    return jaxfit.Problem(
        model, None, parameters, times=times, cost=lambda s, p: s[variable].sum(), **options
    )


def counting(row):
    return lambda t, y, p: y.at[row].add(1)


@functools.cache
def dosing():
    events = [
        Event(lambda t, y, p: y + 1, time=["first", 3.0]),
        Event(lambda t, y, p: 2 * y, time=lambda p: p["second"]),
    ]
    model = jaxfit.ODE(lambda t, y, p: -y, {"x": 1.0}, events=events, stages=[jaxfit.Stage(2.0)])
    return probing(model, {"first": 0.5, "second": 1.5}, [0, 1, 2, 3], "x", solver="tsit5")


def whole(time):
    """A time that differs from a measurement's only by rounding is that time."""
    return round(time) if abs(time - round(time)) < 1e-13 else time


def dosed(first, second):
    def at(end):
        x, now = 1.0, 0.0
        for time, doubles in sorted([(whole(first), False), (3.0, False), (whole(second), True)]):
            if time <= end:
                x, now = x * np.exp(now - time), time
                x = 2 * x if doubles else x + 1
        return x * np.exp(now - end)

    return sum(map(at, range(4)))


MOMENTS = st.sampled_from([0.0, 1.0, 2.0, 3.0, 4.0, *np.nextafter([1, 1, 2, 2], [0, 9, 0, 9])])


@given(MOMENTS | st.floats(1e-9, 3), MOMENTS | st.floats(1e-9, 3))
def test_known_times_each_fire_in_order_and_before_a_measurement(first, second):
    evaluation = dosing().evaluate({"first": first, "second": second})
    assert evaluation.value == pytest.approx(dosed(first, second), rel=1e-7)


@functools.cache
def ball(direction):
    bounce = Event(
        lambda t, y, p: {"v": -p["e"] * y[1]},
        condition=lambda t, y, p: y[0] - p["floor"],
        direction=direction,
    )
    model = jaxfit.ODE(lambda t, y, p: [y[1], -2.0], {"x": lambda p: p["floor"] + 1, "v": 0}, events=[bounce])
    return probing(model, {"e": 0.9, "floor": 0.0}, [6.0], "x", solver="tsit5")


def height(e, t=6.0):
    landing, speed = 1.0, 2 * e
    while landing + speed < t:
        landing, speed = landing + speed, e * speed
    return (t - landing) * (speed - (t - landing))


@pytest.mark.slow
@pytest.mark.parametrize("direction", [-1, 0])
@pytest.mark.parametrize("floor", [0.0, 7.3])
def test_a_ball_bounces(direction, floor):
    e = np.linspace(0.72, 1, 16)
    evaluation = ball(direction).evaluate({"e": e, "floor": floor + 0 * e})
    np.testing.assert_allclose(evaluation.value - floor, list(map(height, e)), atol=1e-9)


@pytest.mark.parametrize("direction", [-1, 0])
@pytest.mark.parametrize("floor", [0.0, 7.3, 1e4])
def test_a_ball_that_comes_to_rest_is_reported_and_never_falls_through(direction, floor):
    e = np.geomspace(1e-6, 0.7, 16)
    evaluation = ball(direction).evaluate({"e": e, "floor": floor + 0 * e})
    assert evaluation.failure == ["events fire without end"] * 16


@functools.cache
def waves():
    def condition(t, y, p):
        return jnp.sin(p["w"] * t + 0.1) - p["level"]

    events = [Event(counting(row), condition=condition, direction=way) for row, way in enumerate([1, -1, 0])]
    model = jaxfit.ODE(lambda t, y, p: 0 * y, {"up": 0, "down": 0, "both": 0}, events=events)
    return probing(model, {"w": 1.0, "level": 0.0}, [10.0], "up", solver="tsit5")


def test_a_condition_sees_the_jumps_and_short_pulses_of_inputs():
    inputs = {
        "steps": jaxfit.Input([2020, 2021, 2022], [0, 1, 0], "constant"),
        "pulse": jaxfit.Input([2021, 2021.001, 2021.002], [0, 1, 0]),
    }
    events = [
        Event(counting(row), condition=lambda t, y, p, name=name: p[name] - 0.5)
        for row, name in enumerate(inputs)
    ]
    model = jaxfit.ODE(lambda t, y, p: 0 * y, {"a": 0, "b": 0}, t0=2020, inputs=inputs, events=events)
    simulated = jaxfit.Problem(model, solver="tsit5").simulate(times=[2020.5, 2021, 2030])
    np.testing.assert_array_equal(simulated[["a", "b"]], [[0, 0], [1, 0], [2, 2]])


def test_a_condition_that_varies_faster_than_the_state_fires_in_each_direction():
    w, level = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.3, 1000, 30), [0, 0.5, -0.9, 0.99]))
    simulated = waves().simulate({"w": w, "level": level})

    def passes(phase):
        return (10 * w + 0.1 - phase) // (2 * np.pi) - (0.1 - phase) // (2 * np.pi)

    up, down = passes(np.arcsin(level)), passes(np.pi - np.arcsin(level))
    np.testing.assert_array_equal(simulated[["up", "down", "both"]].T, [up, down, up + down])


def test_a_reset_fires_once_and_can_set_off_another_event():
    events = [
        Event(lambda t, y, p: {"x": 0, "n": y[1] + 1}, condition=lambda t, y, p: y[0] - 1),
        Event(lambda t, y, p: {"when": t}, condition=lambda t, y, p: y[1] - 2.5, direction=1),
    ]
    model = jaxfit.ODE(lambda t, y, p: [p["a"] - y[0], 0, 0], {"x": 0, "n": 0, "when": 0}, events=events)
    a = np.linspace(1.1, 9, 20)
    simulated = jaxfit.Problem(model, None, {"a": 2.0}, solver="rodas5p").simulate({"a": a}, times=[10])
    period = np.log(a / (a - 1))
    np.testing.assert_array_equal(simulated["n"], 10 // period)
    np.testing.assert_allclose(simulated["when"], 3 * period, rtol=1e-6)


def test_conditions_with_the_same_root_fire_together():
    events = [
        Event(lambda t, y, p: {"x": 0}, condition=lambda t, y, p: y[0] - p["c"]),
        Event(counting(1), condition=lambda t, y, p: y[0] ** 3 / 3 - p["c"] ** 3 / 3, direction=1),
    ]
    model = jaxfit.ODE(lambda t, y, p: [1 - y[0] ** 2, 0], {"x": 0, "n": 0}, events=events)
    levels = np.linspace(0.5, 0.9, 16)
    evaluation = probing(model, {"c": 0.5}, [20.0], "n", solver="tsit5").evaluate({"c": levels})
    np.testing.assert_array_equal(evaluation.value, 20 // np.arctanh(levels))


def test_events_that_chatter_are_reported():
    def turn(way):
        def change(t, y, p):
            return {"v": -way}

        return Event(change, condition=lambda t, y, p: y[0] - p["level"], direction=way)

    model = jaxfit.ODE(lambda t, y, p: [y[1], 0], {"x": 0, "v": 1}, events=[turn(1), turn(-1)])
    problem = probing(model, {"level": 1.0}, [3.0], "x", solver="tsit5")
    evaluation = problem.evaluate({"level": [*np.linspace(0.1, 2, 20), 5]})
    assert evaluation.failure == ["events fire without end"] * 20 + [None]


def test_events_that_set_each_other_off_are_reported():
    def throw(way):
        return Event(lambda t, y, p: -way, condition=lambda t, y, p: y[0], direction=way)

    events = [Event(lambda t, y, p: 1, time=1), throw(1), throw(-1)]
    model = jaxfit.ODE(lambda t, y, p: 0, {"x": -1}, events=events)
    assert probing(model, {}, [3.0], "x", solver="tsit5").evaluate().failure == "events fire without end"


def test_a_condition_that_is_barely_met_fires():
    top = Event(counting(2), condition=lambda t, y, p: y[0] - p["ceiling"], direction=1)
    model = jaxfit.ODE(lambda t, y, p: [y[1], -2, 0], {"x": 0, "v": 2, "n": 0}, events=[top])
    gaps = np.geomspace(1e-5, 0.5, 12)
    evaluation = probing(model, {"ceiling": 1.0}, [7.0], "n", solver="tsit5").evaluate(
        {"ceiling": 1 + np.r_[-gaps, gaps]}
    )
    np.testing.assert_array_equal(evaluation.value, [1] * 12 + [0] * 12)


def test_known_times_may_lie_close_together_long_after_the_start():
    model = jaxfit.ODE(
        lambda t, y, p: 0 * y, {"n": 0}, events=[Event(counting(0), time=1e6 + np.arange(9) / 100)]
    )
    assert probing(model, {}, [2e6], "n", solver="tsit5").evaluate().value == 9


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda: Event(counting(0)), "exactly one"),
        (lambda: Event(counting(0), time=1, direction=1), "goes with a condition"),
        (lambda: Event(counting(0), time="when"), "unknown parameter 'when'"),
        (lambda: Event(counting(0), condition=lambda t, y, p: y[0] > 1), "a - b"),
        (lambda: Event(counting(0), condition=lambda t, y, p: y), "one number"),
        (lambda: Event(lambda t, y, p: {"w": 0}, time=1), "unknown state 'w'"),
        (lambda: Event(lambda t, y, p: [0, 0, 0], time=1), "returns shape"),
        (lambda: Event(lambda t, y, p: None, time=1), "real numbers"),
    ],
)
def test_a_wrong_event_is_refused(event, message):
    with pytest.raises(jaxfit.InputError, match=message):
        jaxfit.Problem(jaxfit.ODE(lambda t, y, p: -y, {"x": 1, "z": 1}, events=[event()]))
