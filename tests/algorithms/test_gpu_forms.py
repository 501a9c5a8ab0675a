"""The forms that methods take on a GPU, against those of the CPU. The CPU stands in for the card."""

import contextlib

import driver
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver import Problem, bowl, space_of
from jax.tree_util import Partial

from benchmarks.gpu.stand_in import SMALL, standing_in_for
from jaxfit.algorithms.base import Ending, ProblemTraits, penalty
from jaxfit.algorithms.cmaes.search import CMAES
from jaxfit.algorithms.cmaes.update import CMARates, default_rates, select
from jaxfit.algorithms.hybrid.auto.search import Auto
from jaxfit.algorithms.hybrid.multistart import Multistart, SideBySide
from jaxfit.algorithms.local import pool
from jaxfit.algorithms.local.descent import Descent
from jaxfit.algorithms.population.de import DifferentialEvolution
from jaxfit.algorithms.population.es import EvolutionStrategy
from jaxfit.core.devices import computing_on
from jaxfit.core.parameters import Parameter

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
BOX = Parameter(-5, 5, start=4), (-5, 5), (-5, 5)


@contextlib.contextmanager
def on(device):
    with standing_in_for(SMALL), computing_on(device):
        yield


def valley(x):
    return jnp.concatenate([3 * (x[1:] - x[:-1] ** 2), 1 - x])


def searched(device, method, problem, steps):
    """The last state, and the record. Each call traces anew, as JAX's caches do not know the device."""
    with on(device):
        space, records = space_of(*BOX), []
        state = driver.begin(method, space)
        advance = jax.jit(lambda state: driver.uncompiled_advance(method, state, space, problem))
        for _ in range(steps // driver.STEPS):
            state, _, record = advance(state)
            records.append(record)
    return state, driver.Record(*map(np.concatenate, zip(*records, strict=True)))


@pytest.mark.parametrize(
    ("method", "problem", "steps"),
    [
        pytest.param(DifferentialEvolution(), bowl([1, 2, 3], works=(0.5, 3.5)), 20, id="de"),
        pytest.param(EvolutionStrategy(), Problem(Partial(valley)), 20, id="es", marks=slow),
        pytest.param(CMAES(restarts=3, tolerance=0.3), Problem(Partial(valley)), 150, id="cmaes", marks=slow),
        pytest.param(Auto(), Problem(Partial(valley)), 10, id="auto", marks=slow),
    ],
)
def test_the_forms_for_gpu_and_cpu_ask_for_the_same_points(method, problem, steps):
    (state, expected), (_, actual) = (searched(device, method, problem, steps) for device in ("cpu", "gpu"))
    np.testing.assert_array_equal(actual.active, expected.active)
    np.testing.assert_allclose(actual.x[actual.active], expected.x[expected.active], atol=1e-7)
    if isinstance(method, CMAES):  # so that generations of several batches were ranked
        assert state.restarts >= 1


def test_one_sort_ranks_a_generation_as_the_loops_do():
    random = np.random.default_rng(0)
    normals, values = random.normal(size=(4, 6, 3)), random.integers(0, 4, (4, 6)).astype(float)
    values[0], values[1, :2], values[2:] = penalty(1.0), penalty(1.0), -1  # the last two are padding
    rates = CMARates(*jnp.asarray(default_rates(12, 3, active_mean=True)))

    def selection(device):
        with on(device):
            return jax.jit(lambda *arguments: select(*arguments))(normals, values, jnp.int32(2), rates)

    for actual, expected in zip(selection("gpu"), selection("cpu"), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-12)


@slow
@pytest.mark.parametrize(
    ("method", "width", "slots"),
    [(DifferentialEvolution(tolerance=0.05), 100, 3), (CMAES(restarts=1, tolerance=0.01), 1000, 7)],
    ids=["refilled", "all at once"],
)
def test_each_start_side_by_side_is_the_same_search_as_in_turn(method, width, slots):
    in_turn, at_once, problem = Multistart(method, 7), SideBySide(method, 7, width), bowl([1, 2, 3])
    expected = jax.jit(in_turn.table)(searched("cpu", in_turn, problem, 2000)[0])
    state, record = searched("gpu", at_once, problem, 400)
    actual = jax.jit(at_once.table)(state)
    assert len(state.rows) == slots
    assert len(set(expected.iterations.tolist())) > 2 and Ending.RUNNING not in expected.ending.tolist()
    for column, expected_column in zip(actual, expected, strict=True):
        np.testing.assert_allclose(column, expected_column, atol=1e-8)
    assert at_once.outcome(state).ending == Ending.CONVERGED and not record.active[-1].any()


def test_a_table_of_starts_runs_until_every_slot_has_ended():
    method = SideBySide(DifferentialEvolution(), 2, 60)

    @jax.jit
    def ending(endings):
        state = method.init(jax.random.key(0), space_of(*BOX))
        return method.outcome(state._replace(searches=state.searches._replace(ending=endings))).ending

    assert [ending(np.int32(pair)) for pair in ([0, 1], [1, 0], [1, 1])] == [0, 0, 1]


@pytest.mark.parametrize(
    ("begun", "of_elites", "expected"),
    [(8, 0, 440), (8, 500, 1000), (64, 0, 1760), (72, 0, 440), (512, 0, 7040)],
)
def test_the_limit_on_steps_follows_the_usual_point_and_not_the_costliest(begun, of_elites, expected):
    values = np.array([1, 1, 1, 1, 1, 1, 1, np.inf])
    steps = np.array([50, 10, 9000, 30, 20, 60, 40, 10**6], float)  # the last slot has no point yet

    @jax.jit
    def limits():
        searches = pool.empty_pool(Descent(1e-9, 10), space_of((0, 1)), 8, 8)
        outcome = searches.searches.outcome._replace(value=values)
        searches = searches._replace(searches=searches.searches._replace(outcome=outcome), begun=begun)
        return pool.step_limits_of_slots(searches, steps, pool.usual_step_limit(searches, steps, of_elites))

    assert limits().tolist() == [expected] * 2 + [11250] + [expected] * 5


@slow
def test_a_wide_pool_begins_afresh_in_every_slot_and_counts_beyond_32_bits():
    method, space = Auto().suited_to(ProblemTraits(width=900, has_residuals=True)), space_of(*[(-5, 5)] * 3)
    state = driver.begin(method, space)
    later = state._replace(pool=state.pool._replace(begun=state.pool.begun + 2**31 - 50))
    problem = Problem(Partial(valley))
    first, _, record = driver.advance(method, state, space, problem, True)
    assert record.active[0].sum() == 100 * 4 and first.pool.begun >= 100
    # Fresh points come mostly from about the middle; uniform ones would be 2.5 from it on average.
    assert abs(record.x[0, :400]).mean() < 1.5
    later, _, record = driver.advance(method, later, space, problem, True)
    assert record.active[0].sum() == 400 and later.pool.begun >= 2**31 + 50
