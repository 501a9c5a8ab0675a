"""Inputs whose times and levels are parameters."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit


@pytest.mark.slow
@pytest.mark.parametrize("is_listed", [True, False])
def test_named_times_and_levels_give_the_integral_and_its_gradient(is_listed):
    step = jaxfit.Input([0, "on", "off"], [0, "high", 1], "constant")
    ramp = jaxfit.Input([1, "off"], ["high", 0])
    model = jaxfit.ODE(
        lambda t, y, p: [step(t, p), ramp(t, p)],
        {"a": 0.0, "b": 0.0},
        switch_times=step.switch_times + ramp.switch_times,
    )
    if is_listed:
        inputs = {"step": step, "ramp": ramp, "one": jaxfit.Input([0, 4], [1, 1])}
        model = jaxfit.ODE(lambda t, y, p: [p["step"], p["ramp"] * p["one"]], model.initial, inputs=inputs)
    parameters = dict.fromkeys(["on", "off", "high"], (0, 9))
    problem = jaxfit.Problem(model, None, parameters, cost=lambda s, p: s["a"][0] + 10 * s["b"][0], times=[5])
    # a = high (off - on) + 5 - off, and b = high (1 + off) / 2.
    evaluation = problem.evaluate({"on": 2, "off": 2.001, "high": 3}, gradient=True)
    assert evaluation.value == pytest.approx(0.003 + 2.999 + 15 * 3.001, rel=1e-9)
    assert evaluation.gradient == pytest.approx(
        {"on": -3, "off": 2 + 15, "high": 0.001 + 5 * 3.001}, rel=1e-6
    )
    # A time that lies before an earlier entry is put off until then.
    assert problem.evaluate({"on": 3, "off": 2, "high": 3}).value == pytest.approx(2 + 15 * 3, rel=1e-9)


@pytest.mark.slow
def test_a_stage_replaces_a_table_by_a_control_that_conditions_set():
    model = jaxfit.ODE(
        lambda t, y, p: [p["u"]],
        {"a": 0.0},
        observables={"level": lambda t, y, p: p["u"]},
        inputs={"u": jaxfit.Input([0], [1])},
        stages=[jaxfit.Stage(2, inputs={"u": jaxfit.Input([0, "on", 3.001], [0, "dose", 0], "constant")})],
    )
    problem = jaxfit.Problem(model, parameters={"on": 3}, conditions={"high": {"dose": 5000}})
    simulated = problem.simulate(times=[1, 3.0005, 9], condition="high")
    np.testing.assert_allclose(simulated["a"], [1, 4.5, 7], rtol=1e-8)
    np.testing.assert_allclose(simulated["level"], [1, 5000, 0])


def test_a_wrong_control_is_refused():
    model = jaxfit.ODE(lambda t, y, p: [p["u"]], {"a": 0.0}, inputs={"u": jaxfit.Input([0, 1], ["u0", 0])})
    with pytest.raises(jaxfit.InputError, match="the input 'u': unknown parameter 'u0'"):
        jaxfit.Problem(model, parameters={"u1": (0, 1)})
    noisy = jaxfit.SDE(model.rhs, lambda t, y, p: [1.0], model.initial, inputs=model.inputs, dt=0.1)
    with pytest.raises(jaxfit.InputError, match="only an ODE or a DAE"):
        jaxfit.Problem(noisy, parameters={"u0": (0, 1)})
    with pytest.raises(jaxfit.InputError, match="the times must increase"):
        jaxfit.Input([2, "t", 1], [0, 1, 0])


@pytest.mark.slow
def test_a_bang_bang_control_reaches_its_analytic_optimum():
    """A colony puts a share u into workers (w' = u w) and the rest into queens (q' = (1 - u) w).

    By the maximum principle, the most queens at T come from u = 1 until T - 1, and then 0: exp(T - 1).
    """
    share = jaxfit.Input([0, "switch"], ["early", "late"], "constant")
    model = jaxfit.ODE(
        lambda t, y, p: y[0] * jnp.array([share(t, p), 1 - share(t, p)]),
        {"workers": 1.0, "queens": 0.0},
        switch_times=share.switch_times,
    )
    binary = jaxfit.Parameter(0, 1, integer=True)
    parameters = {"early": binary, "late": binary, "switch": (0, 4)}
    problem = jaxfit.Problem(model, None, parameters, cost=lambda s, p: -s["queens"][0], times=[4])
    result = jaxfit.fit(problem, "ess", settings={"patience": 5})
    assert result.best_parameters == pytest.approx({"early": 1, "late": 0, "switch": 3}, abs=1e-4)
    assert result.best_value == pytest.approx(-np.exp(3), rel=1e-7)
