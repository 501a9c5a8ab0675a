from itertools import permutations

import jax
import numpy as np
import pytest
from driver import begin, bowl, search, space_of
from scipy import stats

from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.population.de import STRATEGIES, DifferentialEvolution, distinct_partners
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter

pytestmark = pytest.mark.usefixtures("float64")

DEFAULT = DifferentialEvolution()
BOX = [(-5, 5)] * 3
MEMBERS = np.random.default_rng(0).uniform(-0.5, 0.5, (7, 3))  # no mutant reaches a bound
BEST = 4


def trials(**settings):
    """The trials that are bred from `MEMBERS`."""
    space, values = space_of(*BOX), abs(np.arange(7.0) - BEST)
    state = begin(DEFAULT, space)._replace(members=MEMBERS, values=values, generation=np.int32(1))
    method = DifferentialEvolution(population=7, **settings)
    return np.asarray(jax.jit(method.ask)(state, space)[1].values.x)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_mutant_is_its_base_plus_differences_of_other_members(strategy):
    for target, trial in enumerate(trials(strategy=strategy, mutation_factor=0.7, crossover_rate=1)):
        others = np.array(list(permutations(set(range(7)) - {target}, 5)))
        a, b, c, d, e = MEMBERS[others.T]
        base = {"rand": e, "best": MEMBERS[BEST], "all": MEMBERS[target]}[strategy[:-1]]
        mutants = base + 0.7 * {"1": a - b, "2": a - b + c - d}[strategy[-1]]
        assert abs(mutants - trial).max(axis=1).min() < 1e-12


@pytest.mark.parametrize(("inherit", "parent"), [("target", MEMBERS), ("base", MEMBERS[BEST])])
def test_one_component_is_always_mutated_and_the_rest_inherited(inherit, parent):
    changed = trials(strategy="best1", crossover_rate=0, inherit=inherit) != parent
    assert (changed.sum(axis=1) == 1).all()
    assert changed.any(axis=0).sum() > 1


def test_partners_are_distinct_and_every_choice_is_equally_likely():
    cells = np.stack(np.meshgrid(*[(np.arange(n) + 0.5) / n for n in (4, 3, 2)]), -1).reshape(-1, 1, 3)
    picks = np.stack(jax.jit(jax.vmap(distinct_partners))(np.repeat(cells, 5, axis=1)), -1)
    for member in range(5):
        assert sorted(map(tuple, picks[:, member])) == sorted(permutations(set(range(5)) - {member}, 3))


def test_the_first_population_is_a_latin_hypercube():
    first = search(DEFAULT, space_of(*BOX), bowl([0, 0, 0]), steps=1).record.x[0]
    cells = np.sort(np.floor((first + 5) / 10 * len(first)), axis=0)
    assert (cells == np.arange(len(first))[:, None]).all()


def test_each_member_keeps_the_best_of_its_own_trials():
    result = search(DEFAULT, space_of(*BOX), bowl([1, 2, 3]), steps=10)
    np.testing.assert_array_equal(result.state.values, result.record.values.min(axis=0))


def test_a_wholly_failed_population_is_drawn_afresh():
    result = search(DEFAULT, space_of(*[Parameter(-5, 5, start=0)] * 3), bowl([0, 0, 0], works=(6, 7)))
    assert len(np.unique(result.points[:, 0])) == len(result.points) > 300
    assert np.histogram(result.points[-150:], 5, (-5, 5))[0].min() > 60


def test_failed_members_join_a_lone_survivor():
    space = space_of(*[Parameter(-5, 5, start=1)] * 3)
    problem = bowl([1.005] * 3, works=(0.99, 1.01))
    assert np.isfinite(search(DEFAULT, space, problem, steps=25).state.values).all()
    np.testing.assert_allclose(search(DEFAULT, space, problem).outcome.end, 1.005, atol=1e-6)


def test_members_move_on_a_plateau_and_the_search_ends():
    result = search(DEFAULT, space_of(*BOX), bowl([0, 0, 0], np.inf))
    assert result.outcome.ending == Ending.CONVERGED
    assert result.outcome.iterations > 10
    np.testing.assert_array_equal(result.state.members, result.points[-len(result.state.members) :])


def test_it_stalls_when_no_trial_wins():
    space = space_of(*BOX)
    state = search(DEFAULT, space, bowl([0, 0, 0]), steps=5).state
    assert search(DEFAULT, space, bowl([0, 0, 0], offset=1e3), state=state).outcome.ending == Ending.STALLED


def test_a_looser_tolerance_ends_sooner():
    methods = DifferentialEvolution(tolerance=1e-2), DEFAULT
    loose, tight = (search(method, space_of(*BOX), bowl([1, 2, 3])).outcome for method in methods)
    assert loose.iterations < tight.iterations / 2
    assert tight.value < loose.value < 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"strategy": "rnad1"}, "Did you mean 'rand1'"),
        ({"strategy": 1}, "unknown strategy"),
        ({"inherit": True}, "inherit"),
        ({"population": 3}, "at least 4"),
        ({"population": 5, "strategy": "rand2"}, "at least 6"),
        ({"population": 10.5}, "whole number"),
        ({"mutation_factor": 0}, "mutation_factor"),
        ({"mutation_factor": 2.5}, "mutation_factor"),
        ({"crossover_rate": 1.5}, "crossover_rate"),
        ({"crossover_rate": "high"}, "crossover_rate"),
        ({"tolerance": -1}, "tolerance"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        DifferentialEvolution(**settings)


def test_a_population_may_be_written_as_a_float():
    state = jax.eval_shape(DifferentialEvolution(population=1e2).init, jax.random.key(0), space_of(*BOX))
    assert state.members.shape == (100, 3)


def test_a_component_that_leaves_its_bounds_is_mirrored_or_drawn_anew():
    space, members = space_of(*BOX), np.random.default_rng(0).uniform(4.8, 5, (400, 3))
    state = begin(DEFAULT, space)._replace(members=members, values=np.ones(400), generation=np.int32(1))
    mirrored, redrawn = (
        np.asarray(jax.jit(DifferentialEvolution(boundary=name).ask)(state, space)[1].values.x)
        for name in ("reflect", "redraw")
    )
    new = redrawn[redrawn != mirrored]
    assert mirrored.min() > 4.6 and 50 < len(new) < 300
    assert stats.kstest(new, stats.uniform(-5, 10).cdf).pvalue > 0.01
