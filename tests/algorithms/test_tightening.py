"""Searching at a loose tolerance, on a bowl whose loose values have known errors."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver import begin, space_of

from jaxfit.algorithms.base import Ending, Outcome, ProblemTraits, Reply
from jaxfit.algorithms.population.tightening import Tightening
from jaxfit.algorithms.registry import build_algorithm
from jaxfit.core.stored_keys import restored_tree, tree_by_key

pytestmark = pytest.mark.usefixtures("float64")

CENTRE = np.array([1.0, -2.0])
STEPS = 1000
SETTINGS = {"de": {}, "cmaes": {"restarts": 1}, "pso": {}, "ss": {}}
NAMES = ["de", "cmaes", *(pytest.param(name, marks=pytest.mark.slow) for name in ("pso", "ss"))]


class Search(NamedTuple):
    outcome: Outcome
    counts: np.ndarray  # [batch]: its evaluations
    factors: np.ndarray  # [batch]: its `loose_factor`, or 0 if it is tight
    lowest: np.ndarray  # [batch]: the lowest true value of its points

    def evaluations_to(self, value):
        return self.counts[: np.flatnonzero(self.lowest <= value)[0] + 1].sum()


def method_of(name, **traits):
    return build_algorithm(name, SETTINGS[name], None, ProblemTraits(has_tolerance=True, **traits))


def bowl(x):
    return ((x - CENTRE) ** 2).sum(axis=-1)


@functools.partial(jax.jit, static_argnums=0)
def advance(method, state, space, errors):
    def step(state, _):
        state, request = method.ask(state, space)
        x, active, loose = request.values
        # The error is an offset, a tilt that moves the minimum, and noise that makes some points lucky.
        error = errors["offset"] + errors["tilt"] * x[:, 0] + errors["noise"] * jnp.sin(1e12 * x.sum(axis=1))
        values = bowl(x) + jnp.where(loose, request.loose_factor * error, 0)
        fails = loose & (bowl(x) < errors["failing"])
        reply = Reply(jnp.where(active & ~fails, values, jnp.inf))
        factor = jnp.where(loose[0], request.loose_factor[0], 0)
        return method.tell(state, space, request, reply), (
            active.sum(),
            factor,
            jnp.where(active, bowl(x), jnp.inf).min(),
        )

    return jax.lax.scan(step, state, length=STEPS)


def first_state(name, seed=0):
    return begin(method_of(name), space_of((-5, 5), (-5, 5)), seed)


def search(name, state=None, **errors):
    method, errors = method_of(name), dict.fromkeys(("offset", "tilt", "noise", "failing"), 0.0) | errors
    state, record = advance(method, state or first_state(name), space_of((-5, 5), (-5, 5)), errors)
    return Search(*jax.device_get((method.outcome(state), *record)))


def assert_exact(outcome):
    assert outcome.ending in (Ending.CONVERGED, Ending.STALLED)
    np.testing.assert_allclose(outcome.end, CENTRE, atol=1e-6)
    assert outcome.value == pytest.approx(bowl(outcome.end), rel=1e-9, abs=1e-30)


@pytest.mark.parametrize("name", NAMES)
def test_errors_of_loose_values_cost_no_precision_and_few_evaluations(name):
    without_errors = with_errors = loose = 0
    for seed in range(10):
        without_errors += search(name, first_state(name, seed)).evaluations_to(1e-13)
        found = search(name, first_state(name, seed), offset=-1e-3, tilt=1e-5, noise=1e-7)
        assert_exact(found.outcome)
        with_errors += found.evaluations_to(1e-13)
        loose += found.counts[found.factors > 0].sum()
    assert with_errors < 1.3 * without_errors
    assert loose > 0.5 * with_errors


@pytest.mark.parametrize("name", NAMES)
def test_an_error_that_all_points_share_keeps_a_search_loose_and_out_of_its_result(name):
    found = search(name, offset=-1e-9)
    assert_exact(found.outcome)
    assert found.counts[found.factors == 10].sum() > found.evaluations_to(1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_a_chaotic_model_is_soon_searched_tightly(name):
    outcome, counts, factors, _ = search(name, noise=1e6)
    assert_exact(outcome)
    assert counts[factors > 0].sum() < 0.1 * counts.sum()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("failing", [0.5, 1e9], ids=["near the minimum", "everywhere"])
def test_a_minimum_is_found_where_loose_simulations_fail(name, failing):
    assert_exact(search(name, failing=failing).outcome)


def test_a_restart_is_loose_again():
    _, counts, factors, _ = search("cmaes", tilt=1e-3)
    levels = factors[counts > 4]  # of the generations
    assert (np.diff(levels) == 10).any()


def test_a_lucky_migrant_is_evaluated_again():
    method, space, state = method_of("de"), space_of((-5, 5), (-5, 5)), first_state("de")
    search_state = state.search._replace(values=bowl(state.search.members), generation=np.int32(1))
    is_migrant = np.arange(len(search_state.values)) == 3
    values = np.where(is_migrant, -1.0, search_state.values)
    state = method.with_migrants(
        state._replace(search=search_state), space, is_migrant, search_state.members, values
    )
    outcome, counts, *_ = search("de", state)
    assert counts[0] == 1
    assert_exact(outcome)


def test_a_state_that_was_stored_without_a_schedule_goes_on_tightly():
    first = first_state("de")
    under_way = first.search._replace(values=bowl(first.search.members), generation=np.int32(1))
    state = restored_tree(first, tree_by_key(under_way, "."), ".")
    np.testing.assert_array_equal(state.search.values, under_way.values)
    outcome, _, factors, _ = search("de", jax.device_put(state), noise=1.0)
    assert_exact(outcome)
    assert not factors.any()


def test_only_a_problem_with_a_tolerance_and_without_hard_constraints_is_searched_loosely():
    assert isinstance(method_of("de"), Tightening)
    assert not isinstance(method_of("de", has_constraints=True), Tightening)
    assert not isinstance(build_algorithm("de", {}, None, ProblemTraits()), Tightening)
