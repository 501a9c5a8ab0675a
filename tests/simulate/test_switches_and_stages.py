"""Switch times, inputs and stages, on both engines, against integrals that are known."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit

pytestmark = pytest.mark.parametrize("engine", ["lanes", pytest.param("diffrax", marks=pytest.mark.slow)])


def test_a_short_pulse_is_not_stepped_over_however_its_ends_are_written(engine):
    def rhs(t, y, p):
        on, off = p["on"], p["on"] + 1e-4
        return [1e4 * ((on <= t) & (t < off)), 1e4 * ((on < t) & (t <= off))]

    model = jaxfit.ODE(rhs, {"x": 0.0, "z": 0.0}, switch_times=[lambda p: p["on"] + 1e-4, "on", 70, 70])
    problem = jaxfit.Problem(model, parameters={"on": (0, 100)}, engine=engine)
    table = problem.simulate({"on": [0, 0.3, 70, 99.9, 100, -3, 200]}, times=[100])
    np.testing.assert_allclose(table[["x", "z"]].T, [[1, 1, 1, 1, 0, 0, 0]] * 2, atol=1e-7)


def test_a_train_of_doses(engine):
    doses = np.arange(0, 100, 10.0)

    def rhs(t, y, p):
        return 100.0 * ((doses <= t) & (t < doses + 0.01)).sum() - 0.1 * y

    model = jaxfit.ODE(rhs, {"x": 0.0}, switch_times=[doses, doses + 0.01])
    simulated = jaxfit.Problem(model, engine=engine).simulate(times=[100]).x[0]
    assert simulated == pytest.approx(1000 * np.expm1(0.001) * np.exp(-0.1 * (100 - doses)).sum(), rel=1e-6)


def test_inputs_are_interpolated_and_hold_beyond_their_tables(engine):
    inputs = {
        "spike": jaxfit.Input([5, 5.001, 5.002], [0, 1000, 0]),
        "ramp": jaxfit.Input([-2, 2, 4], [[0, 1], [4, 1], [0, 3]]),
        "steps": jaxfit.Input([1, 3, 7], [2, -1, 5], "constant"),
    }
    model = jaxfit.ODE(
        lambda t, y, p: [p["spike"], *p["ramp"], p["steps"]],
        dict.fromkeys("abcd", 0.0),
        inputs=inputs,
        observables={"level": lambda t, y, p: p["steps"], "slope": lambda t, y, p: p["ramp"][0]},
    )
    table = jaxfit.Problem(model, engine=engine).simulate(times=[0, 3, 10])
    expected = [[0, 0, 0, 0, 0, 2, 2], [3, 0, 9, 3.5, 6, -1, 2], [10, 1, 10, 24, 17, 5, 0]]
    np.testing.assert_allclose(table, expected, atol=1e-6)


def dividing_cells():
    return jaxfit.ODE(
        lambda t, y, p: p["k"] * y,
        {"cell": np.array([1.0, 2.0])},
        observables={"total": lambda t, y, p: y.sum()},
        stages=[
            jaxfit.Stage(1, enter=lambda t, y, p: jnp.repeat(y, 2, axis=1) / 2),
            jaxfit.Stage(2, rhs=lambda t, y, p: p["feed"] + 0 * y, inputs={"feed": jaxfit.Input([0], [3])}),
        ],
    )


def test_stages_change_the_shape_and_the_equations(engine):
    problem = jaxfit.Problem(dividing_cells(), parameters={"k": np.log(4)}, engine=engine)
    table = problem.simulate(times=[0.5, 1, 2, 3])
    assert list(table) == ["time", "cell[0]", "cell[1]", "cell[2]", "cell[3]", "total"]
    expected = [[2, 4, np.nan, np.nan, 6], [2, 2, 4, 4, 12], [8, 8, 16, 16, 48], [11, 11, 19, 19, 60]]
    np.testing.assert_allclose(table.iloc[:, 1:], expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("time", "total"), [(0, 3), (1, 12), (2.5, 54)])
def test_one_time_at_the_start_at_a_stage_or_after_empty_stages(engine, time, total):
    problem = jaxfit.Problem(dividing_cells(), parameters={"k": np.log(4)}, engine=engine)
    assert problem.simulate(times=[time]).total[0] == pytest.approx(total, rel=1e-6)


def test_conditions_may_end_in_different_stages(engine):
    data = {"time": [0.5, 3], "condition": ["fast", "still"], "total": [0, 0]}
    conditions = {"fast": {"k": np.log(4)}, "still": {"k": 0}}
    problem = jaxfit.Problem(dividing_cells(), data, conditions=conditions, engine=engine)
    assert problem.evaluate().value == pytest.approx(6**2 + 15**2, rel=1e-6)
