"""A rate that jumps at a comparison of a state: a derivative has the jump's term, or there is none."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfit
from benchmarks.gpu.emulator import emulating
from jaxfit.core.errors import Failure
from jaxfit.objective.protocol import Members

TIMES = np.array([0.5, 1.5, 2.5, 4.0])
POINT = {"a": 1.5, "b": 3.0, "c": 1.0}
SLIDING = POINT | {"b": 0.5}  # from either side, the state is driven to the threshold
BOUNDS = dict.fromkeys(POINT, (0.1, 5))
SD = 0.1


def relay(t, y, p):
    return jnp.where(y > p["c"], p["b"], p["a"]) - y


def course(a, b, c):
    crossing = -np.log(1 - c / a)
    return np.where(crossing.real > TIMES, a * (1 - np.exp(-TIMES)), b + (c - b) * np.exp(crossing - TIMES))


def kinked_course(a, b, c):
    """The solution of dy/dt = a - b max(y - c, 0)."""
    return np.where((c / a).real > TIMES, a * TIMES, c + a / b * (1 - np.exp(b * (c / a - TIMES))))


def sensitivities(solution):
    """[parameter, time], by a complex step."""
    return np.array(
        [solution(*(np.array([*POINT.values()]) + 1e-30j * unit)).imag / 1e-30 for unit in np.eye(3)]
    )


def table(values):
    return {"time": TIMES, "y": values, "y_SD": np.full(len(TIMES), SD)}


@functools.cache
def problem_of(rate=relay, solver="tsit5", tolerance=1e-9):
    """Its residuals at `POINT` are not zero."""
    model = jaxfit.ODE(rate, {"y": 0.0})
    return jaxfit.Problem(model, table(0 * TIMES), BOUNDS, solver=solver, rtol=tolerance, atol=tolerance)


def assert_gradient(problem, solution=course):
    evaluation, values = problem.evaluate(POINT, gradient=True), solution(*POINT.values())
    assert evaluation.value == pytest.approx(values @ values / SD**2, rel=1e-6)
    expected = 2 * sensitivities(solution) @ values / SD**2
    np.testing.assert_allclose([evaluation.gradient[name] for name in POINT], expected, rtol=1e-5)


def assert_no_gradient(problem, point):
    evaluation = problem.evaluate(point, gradient=True)
    assert np.isfinite(evaluation.value) and np.isnan([*evaluation.gradient.values()]).all()
    assert "jumps at a comparison of a state" in evaluation.failure and "Event" in evaluation.failure


def test_the_adjoint_has_the_term_of_a_jump():
    assert_gradient(problem_of())


@pytest.mark.slow
def test_the_adjoint_of_a_stiff_solver():
    assert_gradient(problem_of(solver="rodas5p"))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["tsit5", "rodas5p"])
def test_forward_sensitivities_and_sliding(float64, solver):
    objective, active = problem_of(solver=solver).definition.evaluator.objective, jnp.ones(3, bool)

    @jax.jit
    def tangents(data, point):
        members = Members(jnp.tile(point, (3, 1)), active, ~active)
        return objective.tangents(data, members, jnp.eye(3), True)

    evaluation = tangents(objective.data, np.array([*POINT.values()]))
    np.testing.assert_allclose(SD * evaluation.residuals, sensitivities(course), atol=1e-6)
    loose = problem_of(solver=solver, tolerance=1e-3)
    assert (
        tangents(loose.definition.evaluator.data, np.array([*SLIDING.values()])).failure
        == Failure.NO_GRADIENT
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["tsit5", "rodas5p"])
def test_a_sliding_state_has_no_gradient(solver):
    """At a loose tolerance the value can be had, by steps that all end below the threshold."""
    assert_no_gradient(problem_of(solver=solver, tolerance=1e-3), SLIDING)


@pytest.mark.slow
def test_zero_order_elimination_gets_to_zero_at_every_point():
    model = jaxfit.ODE(lambda t, y, p: jnp.where(y > 0, -p["b"], 0), {"y": "a"})
    problem = jaxfit.Problem(model, table(0 * TIMES), {"a": (0.1, 5), "b": (0.1, 5)}, solver="rodas5p")
    a, b = np.random.default_rng(0).uniform([1, 1], [3, 2], (32, 2)).T
    evaluation = problem.evaluate({"a": a, "b": b}, gradient=True)
    left = np.maximum(a[:, None] - b[:, None] * TIMES, 0)
    np.testing.assert_allclose(evaluation.gradient["a"], 2 * left.sum(axis=1) / SD**2, rtol=1e-5)
    np.testing.assert_allclose(evaluation.gradient["b"], -2 * left @ TIMES / SD**2, rtol=1e-5)


@pytest.mark.slow
def test_a_state_that_sets_out_from_rest_on_its_threshold():
    """After a dose at the time `c`, the third compartment leaves zero with the square of the time."""

    def transit(t, y, p):
        gut, tissue, blood, effect = y
        return [
            -p["b"] * gut,
            p["b"] * gut - tissue,
            tissue - blood,
            jnp.where(blood > 0, p["a"], 0) - effect,
        ]

    dose = jaxfit.Event(lambda t, y, p: {"gut": 5.0}, time="c")
    model = jaxfit.ODE(transit, dict.fromkeys(("gut", "tissue", "blood", "y"), 0.0), events=[dose])
    problem = jaxfit.Problem(model, table(0 * TIMES), BOUNDS, solver="tsit5")
    rise = np.maximum(1 - np.exp(POINT["c"] - TIMES), 0)
    slopes = 2 * POINT["a"] / SD**2 * np.array([rise @ rise, 0, POINT["a"] * rise @ (rise - 1)])
    gradient = problem.evaluate(POINT, gradient=True).gradient
    np.testing.assert_allclose([gradient[name] for name in POINT], slopes, rtol=1e-5, atol=1e-4)


@pytest.mark.slow
def test_standard_errors_account_for_a_jump():
    problem = problem_of().replace(data=table(course(*POINT.values())))
    fit = jaxfit.fit(problem, "lm", start={"a": 1.6, "b": 2.8, "c": 0.9}, starts=1)
    assert fit.best_parameters == pytest.approx(POINT, rel=1e-4)
    jacobian = sensitivities(course) / SD
    expected = np.sqrt(np.diag(np.linalg.inv(jacobian @ jacobian.T)))
    np.testing.assert_allclose(jaxfit.fisher(fit).to_frame()["standard_error"], expected, rtol=1e-3)


@pytest.mark.slow
def test_a_kink_adds_no_term():
    def kinked(t, y, p):
        excess = y - p["c"]
        ramp = (jnp.where(y > p["c"], excess, 0) + jnp.maximum(excess, 0) + (abs(excess) + excess) / 2) / 3
        return p["a"] - p["b"] * ramp

    assert_gradient(problem_of(kinked), kinked_course)


@pytest.mark.slow
def test_a_guard_on_an_algebraic_state_leaves_a_dae_its_gradient():
    model = jaxfit.DAE(
        lambda t, y, p: p["a"] - p["b"] * jnp.where(y[1] > p["c"], y[1] - p["c"], 0),
        {"y": 0.0},
        algebraic={"z": 0.5},
        constraints=lambda t, y, p: jnp.sinh(y[1]) - jnp.sinh(y[0]),
    )
    assert_gradient(jaxfit.Problem(model, table(0 * TIMES), BOUNDS, rtol=1e-9, atol=1e-9), kinked_course)


@pytest.mark.slow
def test_a_piecewise_of_sbml(tmp_path):
    path = tmp_path / "relay.ant"
    path.write_text("species y = 0; a = 1; b = 1; c = 1; -> y; piecewise(b, y > c, a) - y")
    options = {"solver": "tsit5", "rtol": 1e-9, "atol": 1e-9}
    assert_gradient(jaxfit.read_problem(path, data=table(0 * TIMES), parameters=BOUNDS, **options))


@pytest.mark.slow
def test_diffrax_has_a_gradient_only_where_no_jump_is_met():
    problem = problem_of().replace(engine="diffrax")
    assert_no_gradient(problem, POINT)
    rise = 1 - np.exp(-TIMES)
    gradient = problem.evaluate(POINT | {"c": 2.0}, gradient=True).gradient
    assert gradient == pytest.approx({"a": 2 * POINT["a"] * rise @ rise / SD**2, "b": 0, "c": 0}, rel=1e-6)


@pytest.mark.slow
def test_the_term_of_a_jump_on_an_emulated_gpu():
    with emulating() as emulator:
        assert_gradient(problem_of().replace(device="gpu"))
    assert emulator.launched


@pytest.mark.slow
@pytest.mark.parametrize("trigger", [{"time": 0.7}, {"condition": lambda t, y, p: y[0] - 0.7}])
def test_a_switch_behind_a_long_empty_chain_is_on_time(trigger):
    """With a given `atol`, no error control shortens the steps in which the chain begins to fill."""

    def rate(t, y, p):
        _clock, *chain, effect = y
        flows = [inflow - outflow for inflow, outflow in itertools.pairwise([0, *chain])]
        return [1, *flows, jnp.where(chain[-1] > 0, p["a"], 0) - effect]

    dose = jaxfit.Event(lambda t, y, p: {"transit0": 5.0}, **trigger)
    states = ["clock", *(f"transit{i}" for i in range(15)), "y"]
    model = jaxfit.ODE(rate, dict.fromkeys(states, 0.0), events=[dose])
    exact = 2 * (1 - np.exp(-np.maximum(TIMES - 0.7, 0)))
    for tolerances in ({}, {"rtol": 1e-7, "atol": 1e-9}):
        problem = jaxfit.Problem(model, parameters={"a": 2.0}, **tolerances)
        np.testing.assert_allclose(problem.simulate(times=TIMES)["y"], exact, rtol=1e-5)


def in_a_loop(y, c):
    return lax.while_loop(lambda s: s[0] < c, lambda s: (s[0] + 1, s[1] + (y > c)), (0.0, 0.0))[1]


JUMPS = {
    "sign": lambda y, c: jnp.sign(y - c),
    "floor": lambda y, c: jnp.floor(y),
    "index": lambda y, c: jnp.arange(3.0)[y.astype(int)],
    "zero order": lambda y, c: jnp.where(y > 0, c, 0),
    "quotient": lambda y, c: jnp.where(y > 0, y / abs(y), 0),
    "other threshold": lambda y, c: jnp.where(y > c, y**2, 0),
    "guard and jump": lambda y, c: jnp.where(y > 0, y**c, 0) + (y > 0),
    "exponential": lambda y, c: jnp.where(y > 0, jnp.exp(c * jnp.log(1 + y)), 0),
    "loop": in_a_loop,
}
GUARDS = {
    "maximum": lambda y, c: jnp.maximum(y, 0) + abs(y) + jax.nn.softplus(y),
    "power": lambda y, c: jnp.where(y > 0, y**c, 0),
    "hill": lambda y, c: jnp.where(y <= 0, 0, 2 * y**c / (c + y**c)),
    "twice": lambda y, c: jnp.where(y > 0, jnp.sqrt(jnp.where(y > 0, y, 1)), 0),
    "by logarithm": lambda y, c: jnp.where(y > 0, jnp.exp(c * jnp.log(jnp.where(y > 0, y, 1))), 0),
    "ramp": lambda y, c: jnp.where(y > c, y - c, 0) + jnp.where(y < c, y, c),
    "parameter": lambda y, c: jnp.where(c > 1, y, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", JUMPS | GUARDS)
def test_a_guard_does_not_change_how_a_fit_searches(name):
    problem = problem_of(lambda t, y, p: p["a"] + p["b"] * (JUMPS | GUARDS)[name](y[0], p["c"]))
    assert problem.definition.evaluator.objective.traits.may_jump == (name in JUMPS)


@pytest.mark.slow
def test_the_hill_functions_of_a_logic_network_are_guards():
    assert not jaxfit.models.logic().definition.evaluator.objective.traits.may_jump
