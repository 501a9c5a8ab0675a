"""A type of model that jaxfit does not have needs two classes and one line of registration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit.simulate.engines.base import Engine, all_output_times, pick_outputs
from jaxfit.simulate.engines.registry import ENGINE_TYPES
from jaxfit.simulate.models.base import Model, checked_function
from jaxfit.simulate.models.system import call_for_states


class DiscreteMap(Model):
    """The model y(t + 1) = update(t, y(t), p), for whole times from 0."""

    def __init__(self, update, initial, *, observables=None):
        super().__init__(initial, observables)
        self.update = checked_function("DiscreteMap: update", update)


def updated(system, t, y, args):
    return call_for_states("the update", system.model.update, system.states, t, y, system.named(args))


class DiscreteMapEngine(Engine):
    @classmethod
    def check_functions(cls, system):
        jax.eval_shape(lambda args: updated(system, 0, system.initial_state(args), args), system.args)

    def solve(self, task):
        times = all_output_times(task.grid).astype(int)

        def solve_job(y0, args):
            def step(y, t):
                return updated(self.system, t, y, args), y

            return jax.lax.scan(step, y0, jnp.arange(times[-1] + 1))[1][times]

        return pick_outputs(jax.vmap(solve_job)(task.jobs.y0, task.jobs.args), task)


BEVERTON_HOLT = DiscreteMap(
    lambda t, y, p: p["r"] * y / (1 + y / 10), {"n": 1.0}, observables={"double": lambda t, y, p: 2 * y[0]}
)


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(ENGINE_TYPES, DiscreteMap, DiscreteMapEngine)


def population(start, times):
    """The closed form for r = 2, where the capacity is 10."""
    return 10 * start / (start + (10 - start) * 0.5 ** np.array(times))


def test_a_new_type_is_fitted_with_observables_and_conditions(registered):
    data = {
        "condition": ["few"] * 3 + ["many"] * 2,
        "time": [1, 2, 5, 1, 3],
        "double": 2 * np.r_[population(1, [1, 2, 5]), population(20, [1, 3])],
    }
    problem = jaxfit.Problem(BEVERTON_HOLT, data, {"r": (1, 4)}, conditions={"few": {}, "many": {"n": 20}})
    result = jaxfit.fit(problem, algorithm="de", max_evals=2000, seed=0)
    assert result.best_parameters["r"] == pytest.approx(2, rel=1e-4)


def test_a_new_type_refuses_what_it_does_not_claim(registered):
    with pytest.raises(jaxfit.InputError, match="DiscreteMap has no steady state"):
        jaxfit.Problem(BEVERTON_HOLT, {"time": [np.inf], "n": [10]}, {"r": (1, 4)})
    with pytest.raises(jaxfit.InputError, match="DiscreteMap takes no such engine, solver"):
        jaxfit.Problem(BEVERTON_HOLT, {"time": [1], "n": [2]}, {"r": (1, 4)}, solver="tsit5")
    with pytest.raises(jaxfit.InputError, match=r"the update.*unknown parameter 'r'"):
        jaxfit.Problem(BEVERTON_HOLT, {"time": [1], "n": [2]}, {"k": (1, 4)})


def test_a_type_without_an_engine_is_refused():
    with pytest.raises(jaxfit.InputError, match="no engine runs a model of type DiscreteMap"):
        jaxfit.Problem(BEVERTON_HOLT, parameters={"r": 2.0})
