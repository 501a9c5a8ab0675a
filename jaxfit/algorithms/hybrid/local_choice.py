"""What `ess` and `de-ls` share: the choice of a local search, and the best point of all that they see."""

import math
from typing import NamedTuple

from jaxfit.algorithms.arrays import round_up, with_best_of
from jaxfit.algorithms.base import Abilities, Outcome, ProblemTraits, Reply, Request
from jaxfit.algorithms.hybrid.local_searches import ClimbRound, DescentRound, LocalRound
from jaxfit.algorithms.hybrid.mixed_integer import MixedIntegerSearch
from jaxfit.algorithms.local import hill_climb, pool
from jaxfit.core.errors import unknown
from jaxfit.core.space import Space

_LOCAL_SEARCHES = ("auto", "descent", "hill", "none")
_MIN_ROWS = 64  # of a batch


class LocalChoice(NamedTuple):
    """The setting `local` with `auto` resolved, and those `ProblemTraits` that bear on the local search."""

    name: str
    integers: bool = False
    weight: int = 1
    workers: int = 0
    width: int = 0

    @classmethod
    def of(cls, local: str, traits: ProblemTraits) -> "LocalChoice":
        if local == "auto":
            local = "descent" if traits.has_derivatives and not traits.has_constraints else "hill"
        return cls(local, traits.has_integers, traits.weight, traits.workers, traits.width)

    @property
    def abilities(self) -> Abilities:
        descends = self.name == "descent"
        return Abilities("slopes" if descends else "values", integers=True, constraints=not descends)

    @property
    def rows(self) -> int:
        """The rows of a batch, which give every worker equally many."""
        return round_up(_MIN_ROWS, self.workers)

    def local_round(self, space: Space, wanted: int | None, max_slots: int, hops: bool) -> LocalRound | None:
        """Return a round of `wanted` searches, or by default of enough to fill the lanes or the workers.

        With `hops`, half of the searches by `descent` choose their own starts.
        """
        if self.name == "none":
            return None
        searches: LocalRound
        if self.name == "descent":
            hops = hops and not self.integers
            groups = 2 if hops else 1
            default = groups * pool.slot_count(space, max_slots, self.weight, self.width // groups)
            slots = min(wanted or default, max_slots)
            # With integers, a further walk is likelier to gain than a long search of the real parameters.
            searches = DescentRound(slots, is_brief=self.integers, hops=slots // 2 if hops else 0)
        else:
            default = math.ceil(self.workers / hill_climb.TRIALS) or 2
            searches = ClimbRound(min(wanted or default, max_slots))
        return MixedIntegerSearch(searches, max(searches.rows, self.rows)) if self.integers else searches


def as_local_search(value: object, name: str) -> str:
    """Convert the setting `local`. From the command line, the word `none` arrives as None."""
    value = "none" if value is None or value is False else value
    if not isinstance(value, str) or value not in _LOCAL_SEARCHES:
        raise unknown("local search", value, _LOCAL_SEARCHES, name)
    return value


def with_best_reply(best: Outcome, request: Request, reply: Reply) -> Outcome:
    """Return `best`, updated with every point that `reply` has a value for."""
    best = with_best_of(best, request.values.x, reply.values)
    if request.derivatives and reply.derivatives:
        best = with_best_of(best, request.derivatives.x, reply.derivatives.value)
    return best
