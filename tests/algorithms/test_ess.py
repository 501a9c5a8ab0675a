"""The mechanisms of enhanced scatter search, and of differential evolution with local searches."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver import Problem, answer, begin, bowl, search, space_of
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

import jaxfit
from jaxfit.algorithms.base import Abilities, Ending, ProblemTraits, request_shapes
from jaxfit.algorithms.hybrid import reference_set
from jaxfit.algorithms.hybrid.de_ls import DEWithLocalSearch, best_non_tabu_rows
from jaxfit.algorithms.hybrid.ess import EnhancedScatterSearch, ScatterPhase
from jaxfit.algorithms.hybrid.local_searches import ClimbRoundState, DescentRound, Effort, RoundGoal

pytestmark = pytest.mark.usefixtures("float64")

BOX = [(-5, 5)] * 3
GLOBAL = EnhancedScatterSearch(local="none", stuck_after=4, patience=12, _spends_budget=True)


@partial(jax.jit, static_argnames="method")
def _step(method, state, space, problem):
    state, request = method.ask(state, space)
    return method.tell(state, space, request, answer(method, problem, request, space, True))


def states(method, space, problem, steps, state=None):
    history, problem = [begin(method, space) if state is None else state], jax.device_put(problem)
    for _ in range(steps):
        history.append(_step(method, history[-1], space, problem))
    return jax.device_get(history)


def rugged(x):
    """Rastrigin's function."""
    return jnp.concatenate([x, np.sqrt(20) * jnp.sin(np.pi * x)])


def test_children_span_the_boxes_of_the_formula():
    members = np.random.default_rng(0).normal(size=(5, 2))
    ends = [np.asarray(reference_set.combine(members, 5, np.full((5, 4, 2), share))) for share in (0.0, 1.0)]
    for parent, helper in itertools.permutations(range(5), 2):
        alpha, beta = 1 if helper > parent else -1, (abs(helper - parent) - 1) / 3
        d, child = (members[helper] - members[parent]) / 2, helper - (helper > parent)
        np.testing.assert_allclose(ends[0][parent, child], members[parent] - d * (1 + alpha * beta))
        np.testing.assert_allclose(ends[1][parent, child], members[parent] + d * (1 - alpha * beta))


@given(st.permutations(range(12)))
def test_half_of_the_first_members_are_the_best_and_the_rest_are_not_chosen_by_value(ranks):
    values = np.where(np.array(ranks) == 11, np.inf, ranks)
    rows = jax.jit(reference_set.first_members, static_argnums=2)(values, 6, 6).tolist()
    assert values[rows[:3]].tolist() == [0, 1, 2]
    assert rows[3:] == [row for row in range(12) if 3 <= values[row] < np.inf][:3]


@given(st.floats(0, 1), st.integers(0, 99))
def test_starts_are_scored_by_their_ranks_in_quality_and_in_distance(balance, seed):
    random = np.random.default_rng(seed)
    points, values, optima = random.normal(size=(9, 3)), random.normal(size=9), random.normal(size=(3, 3))
    optima[1] = np.nan
    far = [min(np.linalg.norm(point - optimum) for optimum in optima[::2]) for point in points]
    expected = [
        (1 - balance) * sum(values < value) + balance * sum(other > distance for other in far)
        for value, distance in zip(values, far, strict=True)
    ]
    scores = jax.jit(reference_set.start_scores)(points, values, optima, balance, space_of(*BOX))
    np.testing.assert_allclose(scores, expected, atol=1e-12)


def test_integers_are_rounded_by_chance_and_without_bias():
    space = space_of(jaxfit.Parameter(0, 1, integer=True), (0, 1))
    shares = np.linspace(0.005, 0.995, 100)[:, None]
    x = np.asarray(jax.jit(reference_set.into_space)(np.full((100, 2), 0.2), shares, space))
    assert set(x[:, 0]) == {0, 1}
    np.testing.assert_allclose(x.mean(axis=0), 0.2)


def test_a_member_gives_way_only_to_its_own_best_child():
    run = states(GLOBAL, space_of(*BOX), bowl([1, -2, 3]), 30)
    pairs = [(old, new) for old, new in itertools.pairwise(run) if old.phase == ScatterPhase.COMBINE]
    assert len(pairs) >= 3
    for old, new in pairs:
        for member, children, now in zip(old.members, old.children, new.members, strict=True):
            expected = min([member, *children], key=lambda x: np.sum((x - [1, -2, 3]) ** 2))
            np.testing.assert_array_equal(now, expected)


def test_go_beyond_follows_a_slope_with_growing_steps():
    space = space_of(*[jaxfit.Parameter(-1e6, 1e6, distribution=jaxfit.Uniform(0, 1))] * 3)
    run = states(GLOBAL, space, bowl([1e4] * 3), 40)
    first = [state for state in run if state.best.iterations == 0]
    assert first[-1].members.max() > 1000  # a child is at most 1 from its parent
    for state in (state for state in first if state.phase == ScatterPhase.BEYOND):
        goes, moves = state.go_beyond.gains > 0, state.members - state.go_beyond.behind
        shares = (state.queue.x[:6] - state.members)[goes] / moves[goes]
        assert ((shares >= 0) & (shares <= 2.0 ** (state.go_beyond.gains[goes, None] // 2))).all()


def test_stuck_members_are_drawn_anew_but_for_the_best():
    run = states(GLOBAL, space_of(*BOX), bowl([0, 0, 0], np.inf), 22)
    renewals = [
        state for state in run if state.phase == ScatterPhase.RENEW and np.isinf(state.values[1:]).all()
    ]
    assert [int(state.best.iterations) for state in renewals] == [5, 10]
    assert np.isfinite(renewals[0].values[0])


def test_of_two_close_members_the_worse_is_drawn_anew():
    run = states(GLOBAL, space_of(*BOX), bowl([0, 0, 0], np.inf), 2)
    members = run[-1].members.copy()
    members[1], members[3] = members[0] * (1 + 1e-4), members[2] * 1.01
    planted = run[-1]._replace(members=members)
    renewing = states(GLOBAL, space_of(*BOX), bowl([0, 0, 0], np.inf), 1, planted)[-1]
    assert np.isfinite(renewing.queue.x[:6, 0]).tolist() == [False, True, False, False, False, False]


def test_the_size_of_the_reference_set_can_change_during_a_run():
    space, problem = space_of(*BOX), Problem(Partial(rugged))
    state = begin(GLOBAL, space)
    for size in (4, 6):
        state = state._replace(strategy=state.strategy._replace(size=np.int32(size)))
        run = states(GLOBAL, space, problem, 20, state)
        combining, state = [one for one in run if one.phase == ScatterPhase.COMBINE][-1], run[-1]
        assert np.isfinite(combining.values).sum() == size
        assert np.isfinite(combining.queue.x[:, 0]).sum() == size * (size - 1)


def test_it_ends_by_itself_unless_it_is_set_to_spend_a_budget():
    space, flat = space_of(*BOX), bowl([0, 0, 0], np.inf)
    for method, has_budget, ending in [
        (GLOBAL, True, Ending.RUNNING),
        (GLOBAL, False, Ending.CONVERGED),
        (EnhancedScatterSearch(), True, Ending.CONVERGED),
    ]:
        state = method.with_budget(begin(GLOBAL, space), np.bool(has_budget))
        assert states(GLOBAL, space, flat, 40, state)[-1].best.ending == ending


def test_with_integers_all_but_two_members_go_when_the_search_stagnates():
    method = GLOBAL.suited_to(ProblemTraits(has_integers=True))
    run = states(method, space_of(*BOX), bowl([0, 0, 0], np.inf), 2)
    late = run[-1]._replace(best=run[-1].best._replace(iterations=np.int32(3)))
    late = late._replace(last_gain=late.last_gain._replace(value=np.float64(0), first_value=np.float64(0)))
    renewing = states(method, space_of(*BOX), bowl([0, 0, 0], np.inf), 1, late)[-1]
    assert np.isfinite(renewing.values).tolist() == [True, True, False, False, False, False]


@pytest.mark.slow
def test_local_searches_keep_their_schedule_and_their_balance():
    method = EnhancedScatterSearch(local_first=2, local_every=3, local_searches=1).suited_to(ProblemTraits())
    space, problem = space_of(*BOX), Problem(Partial(rugged))
    for balance in (0.0, 1.0):
        state = begin(method, space)
        state = state._replace(strategy=state.strategy._replace(balance=np.float64(balance)))
        run = itertools.pairwise(states(method, space, problem, 200, state))
        first, *later = [new for old, new in run if new.phase == ScatterPhase.LOCAL != old.phase]
        assert [int(state.best.iterations) for state in (first, *later[:2])] == [2, 5, 8]
        np.testing.assert_array_equal(first.local.pool.searches.trials[0, 0], first.best.end)
        for state in later:
            children = state.children.reshape(-1, 3)
            distances = np.nanmin(np.linalg.norm(children[:, None] - state.optima, axis=2), axis=1)
            chosen = distances.argmax() if balance else state.child_values.argmin()
            np.testing.assert_array_equal(state.local.pool.searches.trials[0, 0], children[chosen])


def test_hops_begin_around_the_best_point_and_the_other_searches_at_their_starts():
    local, space, best = DescentRound(20, hops=19), space_of(*[(-5, 5)] * 6), np.arange(6) / 2

    @jax.jit
    def candidates(centre):
        goal = RoundGoal.of(Effort.USUAL)
        idle = local.idle(jax.random.key(0), space)
        return local.launch(idle, jnp.full((20, 6), -4.0), goal, space, centre).pool.searches.trials

    first, *hops = np.asarray(candidates(best))
    assert (first[0] == -4).all()
    assert (np.array(hops) == best).mean() > 0.1  # a hop changes only some parameters
    assert np.isnan(np.asarray(candidates(best * np.nan))[1:]).all()


def test_local_best_only_searches_when_the_best_point_has_improved():
    method, state = EnhancedScatterSearch(local_best_only=True), begin(GLOBAL, space_of(*BOX))
    state = state._replace(rounds=1, best=state.best._replace(value=1.0, iterations=50))
    assert method._search_is_due(state._replace(searched_value=2.0, searched_at=49))
    assert not method._search_is_due(state._replace(searched_value=1.0, searched_at=1))


def test_the_best_members_that_are_not_tabu_are_chosen():
    members, values = jnp.array([[0.0], [0.05], [1.0], [1.05], [2.0]]), np.array([1.0, 2, 4, 3, 5])
    assert best_non_tabu_rows(members, values, np.array([[0.01], [np.nan]]), 0.1, 3).tolist() == [3, 4, -1]


@pytest.mark.slow
def test_de_searches_from_new_places_and_puts_the_result_in_place_of_its_worst_member():
    method = DEWithLocalSearch(local_every=2, local_searches=1).suited_to(ProblemTraits())
    pairs = list(itertools.pairwise(states(method, space_of(*BOX), Problem(Partial(rugged)), 150)))
    launches = [new for old, new in pairs if new.searching and not old.searching]
    assert [int(state.de_state.generation) for state in launches[:4]] == [3, 5, 7, 9]
    visited = launches[3].tabu
    for row in (0, 2, 4):  # starts and ends alternate
        assert np.nanmin(np.linalg.norm(visited[row + 1 :] - visited[row], axis=1)) > 0.1
    old, new = next((old, new) for old, new in pairs if old.searching and not new.searching)
    assert np.flatnonzero(new.values != old.values).tolist() == [old.values.argmax()]
    assert new.values[old.values.argmax()] < old.values.min()


@pytest.mark.slow
def test_hill_climbing_learns_a_narrow_valley():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0] * [1, 30, 1000]
    method = EnhancedScatterSearch(local="hill", patience=30, local_first=3)
    result = search(method, space_of(*BOX), Problem(Partial(lambda x: (x - 1) @ turn)), steps=400)
    np.testing.assert_allclose(result.outcome.end, 1, atol=1e-6)


@pytest.mark.parametrize("kind", [EnhancedScatterSearch, DEWithLocalSearch])
@pytest.mark.parametrize(
    "traits", [ProblemTraits(has_derivatives=False, workers=3), ProblemTraits(has_constraints=True)]
)
def test_without_usable_derivatives_none_are_asked_for(kind, traits):
    method = kind().suited_to(traits)
    assert kind().abilities.needs == method.abilities.needs == "values"
    space = space_of(*BOX)
    state = jax.eval_shape(method.init, jax.random.key(0), space)
    assert isinstance(state.local, ClimbRoundState)
    assert request_shapes(method, state, space).derivatives is None
    assert kind(local="descent").suited_to(traits).abilities == Abilities(
        "slopes", integers=True, constraints=False
    )


@pytest.mark.parametrize(
    ("algorithm", "settings", "message"),
    [
        ("ess", {"population": 2}, "population must be a whole number of at least 3"),
        ("ess", {"population": 301}, "population must be at most 300"),
        ("ess", {"population": 10, "initial_population": 9}, "initial_population must be .* at least 10"),
        ("ess", {"local": "hil"}, "Did you mean 'hill'"),
        ("ess", {"balance": 1.5}, "balance must be from 0 to 1"),
        ("ess", {"local_every": 0}, "local_every must be a whole number"),
        ("ess", {"local_best_only": "yes"}, "local_best_only must be true or false"),
        ("de-ls", {"local": None}, "'de-ls' is 'de'"),
        ("de-ls", {"tabu_distance": -1}, "tabu_distance must not be negative"),
    ],
)
def test_a_wrong_setting_is_refused(algorithm, settings, message):
    with pytest.raises(jaxfit.InputError, match=message):
        jaxfit.minimize(jnp.sum, [(0, 1)], algorithm, settings=settings)
