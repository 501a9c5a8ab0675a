from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver import assert_same, bowl, search, space_of

from jaxfit.algorithms.base import Abilities, Algorithm, Batch, Ending, Outcome, Request
from jaxfit.algorithms.hybrid.multistart import Multistart
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter

pytestmark = pytest.mark.usefixtures("float64")


@dataclass(frozen=True)
class HalfNewton(Algorithm):
    """Three half Newton steps, so that every row of the table is known in advance."""

    abilities = Abilities(needs="residuals")

    def init(self, key, space):
        x = space.with_start(space.sample(key, 1)[0])
        return x, Outcome(x, x, jnp.float64(np.inf), jnp.int32(0), jnp.int32(Ending.RUNNING))

    def ask(self, state, space):
        x, outcome = state
        return state, Request(Batch.tight(x[None], False), Batch.tight(x[None], outcome.ending == 0))

    def tell(self, state, space, request, reply):
        x, outcome = state
        value, gradient, curvature = (field[0] for field in reply.derivatives)
        ending = jnp.where(outcome.iterations == 2, Ending.MAX_ITERATIONS, Ending.RUNNING)
        ending = jnp.where(jnp.isinf(value), Ending.FAILED, ending).astype(jnp.int32)
        moved = x - gradient / jnp.diag(curvature) / 2
        after = moved, Outcome(outcome.begin, x, value, outcome.iterations + 1, ending)
        return jax.tree.map(lambda new, old: jnp.where(outcome.ending == 0, new, old), after, state)

    def outcome(self, state):
        return state[1]


METHOD = Multistart(HalfNewton(), 8)


def run(steps=100, **options):
    space = space_of(Parameter(-5, 5, start=-5), (-5, 5))
    result = search(METHOD, space, bowl([0, 0], **options), steps=steps)
    return result, jax.device_get(jax.jit(METHOD.table)(result.state))


def test_the_table_has_each_search():
    result, table = run(scale=3.0)
    np.testing.assert_array_equal(table.begin, result.points[::3])
    np.testing.assert_allclose(table.end, table.begin / 4)
    np.testing.assert_allclose(table.value, 3 * (table.end**2).sum(axis=1))
    assert table.iterations.tolist() == [3] * 8
    assert table.ending.tolist() == [Ending.MAX_ITERATIONS] * 8


def test_only_the_first_search_uses_the_start_values():
    begin = run()[1].begin
    assert begin[0, 0] == -5
    assert len(np.unique(begin)) == begin.size


def test_the_table_shows_the_running_search_and_those_to_come():
    result, table = run(steps=5)
    assert table.iterations.tolist() == [3, 2] + [0] * 6
    assert table.ending.tolist() == [Ending.MAX_ITERATIONS] + [Ending.RUNNING] * 7
    assert np.isfinite(table.value).tolist() == [True] * 2 + [False] * 6
    assert result.outcome.ending == Ending.RUNNING
    assert result.outcome.value == table.value.min()


def test_the_outcome_is_the_best_search_even_if_others_failed():
    result, table = run(works=([-1, -5], 5))
    assert table.ending[0] == Ending.FAILED
    best = Outcome(*(column[table.value.argmin()] for column in table))
    assert best.ending == Ending.MAX_ITERATIONS
    assert_same(result.outcome, best._replace(iterations=table.iterations.sum(dtype=np.int32)))


@pytest.mark.parametrize("starts", [0, 2.5, "many", True])
def test_bad_starts(starts):
    with pytest.raises(InputError, match="starts"):
        Multistart(HalfNewton(), starts)
