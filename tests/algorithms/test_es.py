from functools import cache

import jax
import numpy as np
import pytest
from driver import begin, bowl, search, space_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxfit.algorithms.base import ProblemTraits, Reply, penalty
from jaxfit.algorithms.population.es import EvolutionStrategy, stochastic_ranking
from jaxfit.core.errors import InputError

pytestmark = pytest.mark.usefixtures("float64")

BOX = [(-5, 5)] * 3
COUNT, PARENTS = 4000, 4
LARGE = EvolutionStrategy(population=COUNT, parents=PARENTS)
RANKED = np.random.default_rng(0).uniform(-1, 1, (COUNT, 3))
ranking = jax.jit(stochastic_ranking)


@cache
def unborn(method):
    """Its state, without the compiling of a large Latin hypercube, and its `ask`."""
    shapes = jax.eval_shape(method.init, jax.random.key(0), space_of(*BOX))
    state = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
    return state._replace(generation=np.int32(1)), jax.jit(method.ask)


def offspring(members, steps, method=LARGE, **fields):
    """Points and step sizes. By default the members are in the order of their rank, but stored in reverse."""
    state, ask = unborn(method)
    fields = {"values": np.arange(float(len(members)))} | fields
    fields |= {"members": members, "steps": np.broadcast_to(steps, members.shape)}
    state = state._replace(**{name: array[::-1] for name, array in fields.items()})
    state, request = ask(state, space_of(*BOX))
    return np.asarray(request.values.x), np.asarray(state.offspring_steps)


def bubble_sort(objective, violation, coins):
    order, count = list(range(len(objective))), len(objective)
    for sweep in range(count):
        for place in range(count - 1):
            upper, lower = order[place : place + 2]
            plain = coins[(sweep + place // 2) % count, place] or violation[upper] == violation[lower] == 0
            key = objective if plain else violation
            if key[upper] > key[lower]:
                order[place : place + 2] = lower, upper
    return order


@given(count=st.sampled_from([2, 9, 12]), seed=st.integers(0, 10**6), chance=st.sampled_from([0, 0.45, 1]))
def test_ranking_is_that_of_the_plain_bubble_sort(count, seed, chance):
    rng = np.random.default_rng(seed)
    objective, violation = rng.normal(size=count), np.maximum(rng.normal(size=count), 0)
    objective[0] = violation[0] = np.inf
    coins = rng.random((count, count)) < chance
    order = ranking(objective, violation, coins).tolist()
    assert order == bubble_sort(objective, violation, coins)
    assert order[-1] == 0


def test_a_good_point_that_breaks_a_constraint_can_breed():
    def share_of_infeasible(chance):
        method = EvolutionStrategy(population=100, objective_chance=chance).suited_to(
            ProblemTraits(has_constraints=True)
        )
        rng = np.random.default_rng(0)
        broken, objective = np.arange(100) % 2 == 1, rng.random(100)
        values = np.where(broken, penalty(rng.random(100)), objective)
        x, _ = offspring(
            np.outer(broken, np.ones(3)), 1e-9, method, values=values, unpenalised=objective - broken
        )
        return x[20:].mean()

    assert share_of_infeasible(0) == pytest.approx(0, abs=1e-6)
    assert 0.04 < share_of_infeasible(0.45) < 0.6


def test_each_parent_steps_from_the_next_in_rank_towards_the_best():
    x, steps = offspring(RANKED, 1e-3)
    np.testing.assert_allclose(x[:PARENTS], RANKED[:PARENTS] + 0.85 * (RANKED[0] - RANKED[1 : PARENTS + 1]))
    assert (steps[:PARENTS] == 1e-3).all()
    assert abs(x[PARENTS:].reshape(-1, PARENTS, 3) - RANKED[:PARENTS]).max() < 0.1


def test_step_sizes_mutate_log_normally_and_are_inherited_smoothed():
    x, steps = (array[PARENTS:] for array in offspring(np.zeros((COUNT, 3)), 1e-3))
    tried = 1e-3 + (steps - 1e-3) / 0.2
    common, separate = 1 / (2 * 3), 1 / (2 * np.sqrt(3))
    np.testing.assert_allclose(np.cov(np.log(tried).T), common + separate * np.eye(3), atol=0.03)
    assert stats.kstest((x / tried).ravel(), "norm").pvalue > 0.01


def test_a_mutant_is_drawn_as_if_retried_until_it_is_within_the_bounds():
    x, steps = (array[PARENTS:, 0] for array in offspring(np.full((COUNT, 3), 4.9), 0.3))
    tried = 0.3 + (steps - 0.3) / 0.2
    shares = stats.truncnorm.cdf(x, -9.9 / tried, 0.1 / tried, loc=4.9, scale=tried)
    assert stats.kstest(shares, "uniform").pvalue > 0.01


def test_a_failed_member_never_breeds():
    x, _ = offspring(RANKED, 1e-6, values=np.where(np.arange(COUNT) == 7, 1.0, np.inf))
    assert abs(x - RANKED[7]).max() < 1e-3


@pytest.mark.slow
def test_no_parent_survives_unless_all_offspring_fail():
    method, space = EvolutionStrategy(), space_of(*BOX)
    parents = search(method, space, bowl([0, 0, 0]), steps=5).state

    @jax.jit
    def after_tell(values):
        state, request = method.ask(parents, space)
        return method.tell(state, space, request, Reply(values))

    worse, failed = after_tell(np.full(125, 1e6)), after_tell(np.full(125, np.inf))
    assert (worse.values == 1e6).all()
    assert worse.best_value == parents.best_value
    np.testing.assert_array_equal(failed.members, parents.members)
    assert (failed.steps < parents.steps).all()


def test_it_searches_loosely_and_ends_tightly():
    method, space = EvolutionStrategy(), space_of(*BOX)
    problem = bowl([1, 2, 3])._replace(loose_error=-1.0)
    result = search(method, space, problem, state=begin(method, space))
    assert result.values.min() < 0 <= result.outcome.value < 1e-14


def test_defaults_are_the_thesis_and_fill_the_workers():
    methods = [EvolutionStrategy().suited_to(ProblemTraits(workers=n)) for n in (0, 8)]
    assert [len(begin(method, space_of(*BOX)).members) for method in methods] == [125, 128]
    assert EvolutionStrategy()._parent_count == 25


@pytest.mark.parametrize(
    "settings",
    [
        {"population": 1},
        {"parents": 125},
        {"parents": 2.5},
        {"smoothing": 1.5},
        {"objective_chance": "half"},
        {"learning_rate": -1},
        {"tolerance": 0},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        EvolutionStrategy(**settings)


def test_a_population_too_large_to_rank_is_refused():
    with pytest.raises(InputError, match="with constraints"):
        EvolutionStrategy(population=10**5).suited_to(ProblemTraits(has_constraints=True))
