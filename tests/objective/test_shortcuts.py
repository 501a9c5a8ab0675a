"""What a search may ask of an objective to save work, and that the values stay right."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit.algorithms.base import Batch
from jaxfit.core.errors import Failure
from jaxfit.core.space import search_space
from jaxfit.objective.protocol import Members
from jaxfit.runtime.evaluators.batch_functions import BatchFunctions, EvaluationInputs

pytestmark = pytest.mark.usefixtures("float64")


def values_of(problem, theta, loose, step_budget=None, group=1):
    objective, count = problem.definition.evaluator.objective, len(theta)
    flags = np.ones(count, bool), np.broadcast_to(loose, count)

    def values(theta):
        return objective.values(objective.data, Members(theta, *flags, step_budget, group), True)

    return jax.device_get(jax.jit(values)(np.array(theta, float)))


def spring(times):
    model = jaxfit.ODE(lambda t, y, p: p["w"] * jnp.stack([y[1], -y[0]]), {"x": 1.0, "v": 0.0})
    return jaxfit.Problem(model, {"time": times, "x": np.cos(40 * times)}, {"w": (39.99, 40.01)})


def test_only_a_member_beyond_its_limit_of_steps_is_given_up():
    limits = np.array([100, 100, np.inf])
    values = values_of(spring(np.array([10.0])), [[0.1], [40], [40]], [True, True, False], limits)
    assert values.failure.tolist() == [Failure.NONE, Failure.GIVEN_UP, Failure.NONE]
    assert values.steps[0] < values.steps[1] == 100 < values.steps[2]


def test_a_costly_difference_is_given_up_and_leaves_no_slope():
    problem = jaxfit.Problem(
        jaxfit.ODE(lambda t, y, p: jnp.where(p["a"] > 1, jnp.cos(500 * t), p["b"]), {"y": 0.0}),
        {"time": [10], "y": [10]},
        {"a": jaxfit.Parameter(0, 2), "b": jaxfit.Parameter(0, 4)},
    )
    objective, flag = problem.definition.evaluator.objective, np.ones(1, bool)
    inputs = EvaluationInputs(*search_space(problem.parameters), objective.data)
    differences = functools.partial(
        BatchFunctions(objective, True).derivatives, exact=False, step_budget=np.full(1, 99.0)
    )
    derivatives, evaluation_counts = jax.jit(differences)(inputs, Batch(np.array([[1.0, 2]]), flag, flag))
    assert evaluation_counts[Failure.GIVEN_UP] == 1 and derivatives.gradient[0].tolist() == pytest.approx(
        [0, 200], rel=1e-5
    )


@pytest.mark.slow
def test_auto_fits_a_model_whose_every_point_takes_many_steps():
    result = jaxfit.fit(spring(np.linspace(1, 120, 9)), target=1e-6, max_evals=20_000)
    assert result.stop_reason == "target" and result.best_parameters["w"] == pytest.approx(40, abs=1e-4)
    assert 0 < result.failures[Failure.GIVEN_UP.cause] < result.evaluations / 2


def test_a_loose_simulation_resolves_a_tiny_state():
    model = jaxfit.ODE(
        lambda t, y, p: -3 * y, {"y": "y0"}, observables={"seen": lambda t, y, p: y[0] / p["y0"]}
    )
    times = np.arange(1.0, 4)
    problem = jaxfit.Problem(
        model, {"time": times, "seen": np.exp(-3 * times)}, {"y0": (1e-9, 1)}, atol=1e-12
    )
    assert values_of(problem, [[1e-7]], True).value[0] < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("before", [None, {"inflow": "base", "k": "k_a"}])
def test_a_group_that_shares_simulations_has_the_values_of_its_members(before):
    problem = jaxfit.Problem(
        jaxfit.ODE(lambda t, y, p: p["inflow"] - p["k"] * y, {"y": "y0"}),
        {"time": [1, 2, 1, 3], "condition": list("aabb"), "seen": [1, 2, 3, 4]},
        dict.fromkeys(["k_a", "k_b", "y0", "base", "gain"], (0.1, 9)),
        observables={"seen": "gain * y"},
        conditions={"a": {"inflow": 1, "k": "k_a"}, "b": {"inflow": "base", "k": "k_b"}},
        preequilibrate=before,
    )
    groups = [first + 0.3 * np.eye(6, 5, -1) for first in (1, 2, [1, -1e3, 1, 1, 1])]
    shared, alone = (values_of(problem, np.concatenate(groups), False, group=size) for size in (6, 1))
    assert (alone.failure != 0).tolist() == (shared.failure != 0).tolist() == [False] * 12 + [True] * 6
    np.testing.assert_array_equal(shared.residuals[:12], alone.residuals[:12])
    assert len(set(alone.value[:6])) >= 5
