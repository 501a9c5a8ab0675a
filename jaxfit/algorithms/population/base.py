"""What the algorithms with a population share: migration, a default size, and a stop rule."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import first_ending, round_up
from jaxfit.algorithms.base import Algorithm, Ending, Outcome, ProblemTraits
from jaxfit.core.space import Space

_MAX_FAILED_GENERATIONS = 20  # in which every evaluation may fail before the search gives up


@dataclass(frozen=True, kw_only=True)
class PopulationAlgorithm(Algorithm):
    """An algorithm whose state has the fields `members` [member, parameter] and `values` [member].

    Its islands exchange members with no further code.
    """

    _workers: int = 0  # see `ProblemTraits`

    def suited_to(self, traits: ProblemTraits) -> Self:
        return replace(self, _workers=traits.workers)

    def _default_population(self, space: Space) -> int:
        """Return ten members for each parameter, but from 30 to 200, and enough to keep all workers busy."""
        count = min(max(10 * space.dimension, 30), 200)
        if self.abilities.asynchronous:  # a worker that finishes should find a trial waiting
            return max(count, 2 * self._workers)
        return round_up(count, self._workers)

    def members(self, state: Any) -> tuple[Array, Array]:
        return state.members, state.values

    def with_migrants(self, state: Any, space: Space, is_migrant: Array, x: Array, values: Array) -> Any:
        return state._replace(members=x, values=values)

    def with_values(self, state: Any, values: Array) -> Any:
        return state._replace(values=values)


def population_ending(
    best: Outcome, stagnation: Array, patience: int, has_collapsed: Any = False, is_level: Any = False
) -> Array:
    """Return the `Ending` of a population's search.

    Args:
        best: The best value so far, and the number of generations.
        stagnation: The generations since the search last made progress.
        patience: The fewest such generations after which it may end.
        has_collapsed: Whether the members agree to the tolerance.
        is_level: Whether the members have equal values. They stay apart for ever along a direction in which
            the objective cannot tell them apart, so that counts as convergence too.
    """
    has_no_value = jnp.isinf(best.value)
    conditions = {
        Ending.FAILED: has_no_value & (best.iterations >= _MAX_FAILED_GENERATIONS),
        Ending.RUNNING: has_no_value,
        Ending.CONVERGED: has_collapsed | (is_level & (stagnation >= patience)),
        # On a rugged objective, successes grow rarer with age long before the search is over.
        Ending.STALLED: stagnation >= patience + best.iterations // 4,
    }
    return first_ending(conditions)
