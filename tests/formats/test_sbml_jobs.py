"""What a job sets in a model, and derivatives through its events."""

import functools
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfit
from jaxfit.formats.sbml.build import build_model
from jaxfit.formats.sbml.equations import UNCHANGED, Overrides
from jaxfit.formats.sbml.files import read_network
from jaxfit.formulas.tree import argument, number, symbol
from jaxfit.objective.protocol import Members


def model_of(text, arguments=(), **overrides):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.ant"
        path.write_text(text)
        initial = {name: argument(name) for name in arguments}
        return build_model(read_network(path), Overrides(initial, **overrides)).model


def test_a_model_needs_no_more_than_it_uses(float64):
    text = """
        x = 1; x' = piecewise(y, time - 2 < off, 0) - piecewise(x, x < 1, 1) * piecewise(0, x < 2, x - 2)
        0 = 2 * y - x; var y; off = 1
    """
    model = model_of(text, ["off"])
    assert (type(model), model.events, list(model.initial)) == (jaxfit.ODE, (), ["x"])
    assert model.switch_times[0]({"off": np.float64(3)}) == [5]


@pytest.mark.slow
def test_changes_keep_concentrations_and_come_before_events():
    text = "compartment C = 4; species S in C = 2; -> S; k * C; k = 1; at S >= 14: C = 2 * C"
    change = {"S": symbol("C") + UNCHANGED, "C": number(8), "k": 3 * UNCHANGED}
    model = model_of(text, changes=[(argument("when"), change)], start=argument("start"))
    conditions = {"changed": {"when": 10, "start": 0}, "never": {"when": 1e300, "start": 1}}
    table = jaxfit.Problem(model, conditions=conditions).simulate(
        times=[5, 10, 11], variables=["amount of S", "C"]
    )
    np.testing.assert_allclose(table["C"], [4, 16, 16, 4, 4, 4])
    np.testing.assert_allclose(table["amount of S"] / table["C"], [7, 8, 11, 6, 11, 12])


def test_triggers_are_inherited_from_a_pre_equilibration():
    text = """
        x = 0; x' = goal - x; goal = 1; y = 0; y' = 0 * x
        m = 0; at x > 0.5, t0=false: m = m + 1
        n = 0; at y > 0.5: n = n + 1
    """
    model = model_of(text, ["goal"], resumed={"y": UNCHANGED + symbol("x")})
    problem = jaxfit.Problem(model, conditions={"c": {"goal": 2}}, preequilibrate={"goal": 1})
    table = problem.simulate(times=[0, 1], variables=["x", "y", "m", "n"])
    np.testing.assert_allclose(
        table[["x", "y", "m", "n"]], [[1, 1, 1, 1], [2 - np.exp(-1), 1, 1, 1]], rtol=1e-7
    )


@functools.cache
def dosing():
    text = """
        x = 1; x' = -x; first = 1; second = 1; lag = 1
        at lag after time >= first, t0=false, priority=1, fromTrigger=false: x = x + 1
        at time >= second, t0=false, priority=2, fromTrigger=false: x = 2 * x
    """
    parameters = dict.fromkeys(("first", "second", "lag"), 1.0)
    model = model_of(text, parameters)
    return jaxfit.Problem(model, None, parameters, times=[0, 1, 2, 3], cost=lambda s, p: s["x"].sum())


QUARTERS = st.integers(0, 14).map(lambda n: n / 4)


@given(QUARTERS, QUARTERS, QUARTERS)
def test_events_come_in_the_order_of_time_and_then_of_priority(first, second, lag):
    def at(end):
        x, now = 1.0, 0.0
        for time, adds in sorted([(first + lag, True), (second, False)]):
            if time <= end:
                x, now = x * np.exp(now - time), time
                x = x + 1 if adds else 2 * x
        return x * np.exp(now - end)

    evaluation = dosing().evaluate({"first": first, "second": second, "lag": lag})
    assert evaluation.value == pytest.approx(sum(map(at, range(4))), rel=1e-7)


POINT = {"k": 0.8, "level": 0.6, "lag": 0.45, "dose": 0.7, "off": 1.3}
HYBRID = {
    "delay": """
        x' = -k * x + piecewise(0.1, x < 0.75 * off, 0)
        at lag * x after x < level, persistent=false: x = x + dose * time
        at time > off: x = 1.1 * x
    """,
    "queue": "x' = -k * x; at 3 * lag after sin(5 * off * time) > level: x = x + dose * time",
    "pulses": """
        x' = piecewise(dose, rem(time, off) < lag && x > piecewise(1.62 * level, time < 2 * k, 0), 0) - k * x
    """,
    "DAE": """
        x' = -k * y; var y = 1; 0 = y^3 + y - x * piecewise(off, x > 0.9, 1)
        at lag after y < level, persistent=false: x = x + dose * y
    """,
}


@functools.cache
def differenced(name):
    text = f"{HYBRID[name]}\nx = 1; " + "; ".join(f"{parameter} = 1" for parameter in POINT)
    data = {"time": [0.5, 1, 2, 3, 4], "x": np.zeros(5)}
    problem = jaxfit.Problem(model_of(text, POINT), data, POINT, rtol=1e-11, atol=1e-13)
    x = np.array(list(POINT.values()))
    points = np.r_[x + 1e-5 * np.eye(len(x)), x - 1e-5 * np.eye(len(x))]
    above, below = problem.evaluate(dict(zip(POINT, points.T, strict=True))).value.reshape(2, -1)
    assert np.all(abs(above - below) > 1e-8)
    return problem, x, (above - below) / 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", HYBRID)
def test_the_gradient_agrees_with_differences(name):
    problem, _, expected = differenced(name)
    np.testing.assert_allclose(list(problem.evaluate(gradient=True).gradient.values()), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", HYBRID)
def test_tangents_agree_with_differences(name, float64):
    problem, x, expected = differenced(name)
    objective = problem.definition.evaluator.objective
    members = Members(jnp.tile(x, (len(x), 1)), jnp.ones(len(x), bool), jnp.zeros(len(x), bool))

    @jax.jit
    def slopes():
        changes = objective.tangents(objective.data, members, jnp.eye(len(x)), True).residuals
        return 2 * jnp.sum(changes * objective.values(objective.data, members, True).residuals, axis=1)

    np.testing.assert_allclose(slopes(), expected, rtol=1e-4)
