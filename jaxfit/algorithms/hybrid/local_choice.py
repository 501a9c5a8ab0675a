"""What `ess` and `de-ls` share: the choice of a local search, and the best point of all that they see."""

from typing import NamedTuple

from jax import Array

from jaxfit.algorithms.base import Abilities, Outcome, ProblemTraits, Reply, Request
from jaxfit.algorithms.hybrid.local_searches import Climbs, Descents, LocalSearches
from jaxfit.algorithms.hybrid.mixed_integer import MixedIntegerSearch
from jaxfit.algorithms.local import hill_climb, pool
from jaxfit.algorithms.populations import lowered
from jaxfit.core.errors import unknown
from jaxfit.core.space import Space

LOCAL = ("auto", "descent", "hill", "none")
_ROWS = 64  # of a batch, at least


class LocalChoice(NamedTuple):
    """The setting `local`, and what of a `ProblemTraits` bears on it."""

    kind: str
    integers: bool = False
    weight: int = 1
    workers: int = 0
    width: int = 0

    @classmethod
    def of(cls, local: str, traits: ProblemTraits) -> "LocalChoice":
        smooth = traits.has_derivatives and not traits.has_constraints
        kind = local if local != "auto" else "descent" if smooth else "hill"
        return cls(kind, traits.has_integers, traits.weight, traits.workers, traits.width)

    @property
    def abilities(self) -> Abilities:
        descends = self.kind == "descent"
        return Abilities("slopes" if descends else "values", integers=True, constraints=not descends)

    @property
    def rows(self) -> int:
        """Whole turns of the workers."""
        return -(-_ROWS // max(self.workers, 1)) * max(self.workers, 1)

    def searches(self, space: Space, wanted: int | None, most: int, hops: bool) -> LocalSearches | None:
        """`wanted` searches side by side; by default, enough to fill the lanes or the workers."""
        if self.kind == "none":
            return None
        own: LocalSearches
        if self.kind == "descent":
            hops = hops and not self.integers
            usual = pool.slots_for(space, most, self.weight, self.width // (1 + hops))
            slots = min(wanted or (1 + hops) * usual, most)
            # After a walk, the next is likelier to gain than a long search of the real parameters.
            own = Descents(slots, hurried=self.integers, hops=hops * (slots // 2))
        else:
            own = Climbs(min(wanted or -(-self.workers // hill_climb.TRIALS) or 2, most))
        return MixedIntegerSearch(own, max(own.rows, self.rows)) if self.integers else own


def checked_local(local: object) -> str:
    """On the command line, the word `none` arrives as None."""
    local = "none" if local is None or local is False else local
    if not isinstance(local, str) or local not in LOCAL:
        raise unknown("local search", local, LOCAL, "local")
    return local


def with_lowest(best: Outcome, request: Request, reply: Reply) -> Outcome:
    batches: list[tuple[Array, Array]] = [(request.values.x, reply.values)]
    if request.derivatives and reply.derivatives:
        batches.append((request.derivatives.x, reply.derivatives.value))
    for x, values in batches:
        best = lowered(best, x, values)
    return best
