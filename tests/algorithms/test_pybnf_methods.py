"""The mechanisms of PyBNF's population methods and of its annealing."""

import jax
import numpy as np
import pytest
from driver import begin, bowl, search, space_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxfit import InputError, Parameter
from jaxfit.algorithms.annealing.sa import SimulatedAnnealing
from jaxfit.algorithms.base import Ending, ProblemTraits, Reply
from jaxfit.algorithms.population.de import AsynchronousDE, DifferentialEvolution
from jaxfit.algorithms.population.pso import ParticleSwarm
from jaxfit.algorithms.population.ss import ScatterSearch

pytestmark = pytest.mark.usefixtures("float64")

BOX = [(-5, 5)] * 3


def ask(method, state, space):
    return jax.jit(type(method).ask, static_argnums=0)(method, state, space)


def tell(method, state, space, request, values, pending=None):
    reply = Reply(np.asarray(values, float), pending=pending)
    return jax.jit(type(method).tell, static_argnums=0)(method, state, space, request, reply)


@pytest.mark.parametrize(
    ("kind", "rows"),
    [
        (DifferentialEvolution, 200),
        (AsynchronousDE, 400),
        (ParticleSwarm, 400),
        (ScatterSearch, 15 * 14),
        (SimulatedAnnealing, 200),
    ],
)
def test_a_batch_fills_the_workers(kind, rows):
    method, space = kind().suited_to(ProblemTraits(workers=200)), space_of(*BOX)
    request = jax.eval_shape(lambda key: method.ask(method.init(key, space), space)[1], jax.random.key(0))
    assert len(request.values.x) == rows


@pytest.mark.slow
def test_de_ends_as_soon_as_its_members_round_to_one_point():
    space = space_of(*[Parameter(-5, 5, integer=True)] * 3)
    result = search(DifferentialEvolution(), space, bowl([1, 2, 3]))
    assert result.outcome.ending == Ending.CONVERGED
    assert result.outcome.iterations < 50
    assert (space.snap(result.state.members) == np.array([1, 2, 3])).all()


def test_ade_breeds_at_once_from_the_newest_members():
    method, space = AsynchronousDE("best1", 4, crossover_rate=1, mutation_factor=1e-9), space_of(*BOX)
    state, first = ask(method, begin(method, space), space)
    late = np.arange(4) != 2
    state = tell(
        method, state._replace(values=np.full(4, 9.0)), space, first, np.where(late, np.inf, 1), late
    )
    second = ask(method, state, space)[1].values.x
    np.testing.assert_array_equal(second[late], first.values.x[late])
    assert 0 < abs(second[2] - first.values.x[2]).max() < 1e-7
    assert state.generation == 0


def swarm(method, space, **fields):
    """Three particles in as many dimensions as `space` has, of which the first is the best."""
    return begin(method, space)._replace(values=np.arange(3.0), pending=np.zeros(3, bool), **fields)


def test_a_particle_is_pulled_to_its_own_best_and_the_swarms():
    method, space = ParticleSwarm(3, cognitive=1, social=2, inertia=0.5), space_of(*[(-50, 50)] * 400)
    members, ones = np.outer([1.0, 0, 3], np.ones(400)), np.ones((3, 400))
    state = swarm(method, space, members=members, positions=np.outer([1.0, 0, 1], ones[0]), velocities=ones)
    moved = ask(method, state, space)[0]
    np.testing.assert_allclose(moved.velocities[0], 0.5)
    for pull in np.asarray(moved.velocities[1:]) - 0.5:  # the swarm's alone, and its own alone
        assert stats.kstest(pull, stats.uniform(0, 2).cdf).pvalue > 1e-3
    np.testing.assert_allclose(moved.positions, state.positions + moved.velocities)


@given(st.integers(0, 1000))
def test_the_inertia_adapts_and_a_reflected_component_stops(unproductive):
    method, space = ParticleSwarm(3, inertia=0.9, final_inertia=0.5, halfway=10), space_of(*BOX)
    x = np.tile([4.0, 0, -4], (3, 1))
    state = swarm(
        method, space, members=x, positions=x, velocities=x * 0 + 4, unproductive=np.int32(unproductive)
    )
    moved, step = ask(method, state, space)[0], 4 * (0.9 - 0.4 * unproductive / (unproductive + 10))
    np.testing.assert_allclose(moved.positions[0], [6 - step, step, step - 4])
    np.testing.assert_allclose(moved.velocities[0], [0, step, step])


def test_iterations_that_gain_too_little_are_counted_and_end_the_swarm():
    method = ParticleSwarm(3, absolute_gain=1, relative_gain=0.1, max_unproductive=3)
    space, counts = space_of(*BOX), []
    state = begin(method, space)
    for best in (100, 80, 73, 60, 60, 40, 36):
        assert state.ending == Ending.RUNNING
        state, request = ask(method, state, space)
        state = tell(method, state, space, request, best + np.arange(3))
        counts.append(int(state.unproductive))
    assert counts == [0, 0, 1, 1, 2, 2, 3]
    assert state.ending == Ending.STALLED


def test_children_fill_the_box_that_leans_to_the_better_member():
    method, space = ScatterSearch(4, 4), space_of(*[(-50, 50)] * 300)
    places = np.array([3.0, 0, 7, 1])  # ranked as 0, 1, 3, 7
    state = begin(method, space)._replace(
        members=np.outer(places, np.ones(300)), values=places, iteration=np.int32(1)
    )
    children = np.asarray(ask(method, state, space)[1].values.x)
    # The best with each helper, and the worst with the best.
    for row, ends in {0: (-1, 1), 1: (-4.5, 1.5), 2: (-14, 0), 9: (-7, 7)}.items():
        assert stats.kstest(children[row], stats.uniform(ends[0], np.ptp(ends)).cdf).pvalue > 1e-3


def test_the_first_set_is_half_the_best_and_stuck_members_come_from_the_reserve():
    method, space = ScatterSearch(4, 12, stuck_after=2, reserve=8), space_of(*BOX)
    state, request = ask(method, begin(method, space), space)
    state = tell(method, state, space, request, np.arange(12)[::-1])
    assert state.values.tolist() == [0, 1, 11, 10]
    best, sets = request.values.x[-1], []
    for _ in range(8):
        state, request = ask(method, state, space)
        sets.append(np.asarray(state.members))
        state = tell(method, state, space, request, np.full(12, np.inf))
    np.testing.assert_array_equal(sets[0], sets[1])
    cells = np.floor((np.concatenate([sets[2], sets[4]]) + 5) / 10 * 8)
    assert (np.sort(cells, axis=0) == np.arange(8)[:, None]).all()
    assert not np.isin(sets[6], sets[:6]).any()
    np.testing.assert_array_equal(method.outcome(state).end, best)


def test_chains_accept_by_metropolis_and_cool_with_each_rise():
    method, space = SimulatedAnnealing(4000, beta=2, cooling=0.25, max_beta=2.2), space_of(*[(-50, 50)] * 3)
    state = begin(method, space)._replace(members=np.zeros((4000, 3)), values=np.zeros(4000))
    state, request = ask(method, state._replace(iteration=np.int64(1)), space)
    np.testing.assert_allclose(np.linalg.norm(request.values.x, axis=1), 2)
    assert stats.kstest(request.values.x[:, 0], stats.uniform(-2, 4).cdf).pvalue > 1e-3  # as on any sphere
    rises = np.repeat([-1, 0.5], 2000)
    state = tell(method, state, space, request, rises)
    accepted = np.asarray(state.values == rises)
    assert accepted[:2000].all()
    assert accepted[2000:].mean() == pytest.approx(np.exp(-1), abs=0.035)
    np.testing.assert_array_equal(state.betas, 2 + 0.25 * (accepted & (rises > 0)))
    np.testing.assert_array_equal(ask(method, state, space)[1].values.active, state.betas == 2)


@pytest.mark.slow
def test_frozen_chains_shorten_their_steps_only_if_they_adapt():
    methods = (SimulatedAnnealing(adapt=adapt, max_iterations=1000) for adapt in (True, False))
    short, fixed = (search(method, space_of(*BOX), bowl([1, 2, 3], 1e-6)) for method in methods)
    assert short.outcome.value < 1 < 1e5 < fixed.outcome.value
    assert (fixed.state.steps == 0.02).all()


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (AsynchronousDE, {"population": 3}, "at least 4"),
        (ParticleSwarm, {"population": 1}, "at least 2"),
        (ParticleSwarm, {"final_inertia": -1}, "final_inertia must be at least 0"),
        (ParticleSwarm, {"social": None}, "social must be a number"),
        (ScatterSearch, {"population": 2}, "at least 3"),
        (ScatterSearch, {"population": 5000}, "at most 1000"),
        (ScatterSearch, {"population": 9, "initial_population": 8}, "initial_population .* at least 9"),
        (SimulatedAnnealing, {"max_beta": 1}, "above beta"),
        (SimulatedAnnealing, {"cooling": 0}, "cooling"),
        (SimulatedAnnealing, {"adapt": "often"}, "true or false"),
    ],
)
def test_bad_settings(kind, settings, message):
    with pytest.raises(InputError, match=message):
        kind(**settings)
