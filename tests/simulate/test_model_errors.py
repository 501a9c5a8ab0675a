"""A mistake in a model gives one error that says where it is."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit import ODE, Input, InputError, Stage


def decay(t, y, p):
    return -p["k"] * y


def build(rhs=decay, initial=None, **model):
    return jaxfit.Problem(ODE(rhs, {"x": 1, "z": 2} if initial is None else initial, **model), None, {"k": 1})


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        (lambda t, y, p: y[:1], r"returns shape \(1,\), but the state has shape \(2,\): x, z"),
        (lambda t, y, p: y[0], r"returns shape \(\)"),
        (lambda t, y, p: y[:, None], r"returns shape \(2, 1\)"),
        (lambda t, y, p: None, "must give real numbers.*NoneType"),
        (lambda t, y, p: 1j * y, "complex numbers"),
        (lambda t, y, p: [y, y[0]], "form one array"),
        (lambda t, y, p: y if t < 1 else -y, r"test_model_errors.py, line \d+\) cannot be traced.*jnp.where"),
        (lambda t, y, p: np.exp(y), "cannot be traced.*jax.numpy"),
        (lambda t, y, p: [math.exp(y[0]), 0], "cannot be traced"),
        (lambda t, y, p: y[y > 0], "cannot be traced"),
        (lambda t, y, p: p["K"] * y, "unknown parameter 'K'. Did you mean 'k'"),
        (lambda t, y, p: p.k * y, r"write p\['k'\]"),
        (lambda t, y, p: y * {}["gone"], "raised KeyError: 'gone'"),
        (lambda y, t: y, "raised TypeError.*2 positional arguments"),
    ],
)
def test_a_wrong_right_hand_side_is_refused(rhs, message):
    with pytest.raises(InputError, match=f"the right-hand side.*{message}"):
        build(rhs)


def test_an_index_beyond_the_states_is_refused():
    # JAX would read the last state in its place.
    with pytest.raises(InputError, match=r"the right-hand side.*(index|bounds)"):
        build(lambda t, y, p: [y[1], -y[2]])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"rhs": 3}, "rhs must be a function"),
        ({"initial": {}}, "at least one state"),
        ({"initial": [1, 2]}, "initial must be a dictionary"),
        ({"initial": {"time": 1}}, "'time' names the time column"),
        ({"initial": {"x": "x0"}}, "initial value of 'x': unknown parameter 'x0'"),
        ({"initial": {"x": None}}, "initial value of 'x' must give real numbers"),
        ({"initial": {"x": np.ones(2), "z": np.ones(3)}}, "one shape"),
        ({"observables": {"x": decay}}, "both a state and an observable"),
        ({"observables": {"sum": "x + z"}}, "'sum' in observables must be"),
        ({"observables": {"sum": lambda t, y, p: float(y[0])}}, "observable 'sum'.*cannot be traced"),
        ({"switch_times": 5}, "switch_times must be a list"),
        ({"switch_times": ["on"]}, "switch time: unknown parameter 'on'"),
        ({"inputs": {"u": [1, 2]}}, "'u' in inputs must be of type Input"),
        ({"inputs": {"k": Input([0], [1])}}, "both an input of the model and a parameter"),
        ({"stages": [3]}, "must be jaxfit.Stage"),
        ({"stages": [Stage(2), Stage(1)]}, "stage 2 starts at 1, not after 2"),
        ({"stages": [Stage(1, enter=lambda t, y, p: y[:1])]}, "first axis holds the 2 states"),
        ({"stages": [Stage(1, rhs=lambda t, y, p: jnp.zeros(3))]}, "right-hand side of stage 1"),
        ({"t0": math.nan}, "t0 must be a number"),
    ],
)
def test_a_wrong_model_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        build(**model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1]), "one value for each time"),
        (([1, 1], [1, 2]), "times must increase"),
        (([0, 1], [1, math.nan]), "must be finite"),
        (([0, 1], [[1], [1, 2]]), "arrays of numbers"),
        (([0, 1], [1, 2], "cubic"), "unknown interpolation 'cubic'"),
    ],
)
def test_a_wrong_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Input(*arguments)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": "tsit"}, "unknown solver 'tsit'. Did you mean 'tsit5'"),
        ({"solver": diffrax.Tsit5}, r"such as diffrax.Tsit5\(\)"),
        ({"solver": diffrax.Euler()}, "dt0"),
        ({"engine": "lane"}, "Did you mean 'lanes'"),
        ({"engine": "lanes", "controller": diffrax.PIDController(1e-3, 1e-3)}, "use engine='diffrax'"),
        ({"controller": "pid"}, "controller must be"),
        ({"rtol": 0}, "rtol must be above 0"),
        ({"rtol": 1e-20}, "rtol must be from"),
        ({"atol": -1}, "atol must be above 0"),
        ({"max_steps": 0.5}, "max_steps must be a whole number"),
    ],
)
def test_a_wrong_setting_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        jaxfit.Problem(ODE(decay, {"x": 1}), parameters={"k": 1}, **settings)


def test_rates_may_be_named_in_any_order():
    table = build(lambda t, y, p: {"z": 1, "x": y[1]}).simulate(times=[2])
    assert table.iloc[0].tolist() == pytest.approx([2, 7, 4])
