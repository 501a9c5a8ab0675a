"""What `ess` and `de-ls` share: their local searches, and the best point of all that they see."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Self

from jaxfit.algorithms.arrays import round_up, with_best_of
from jaxfit.algorithms.base import Abilities, Outcome, ProblemTraits, Reply, Request
from jaxfit.algorithms.hybrid.local_searches import ClimbRound, DescentRound, DHCRound, LocalRound
from jaxfit.algorithms.hybrid.mixed_integer import MixedIntegerSearch
from jaxfit.algorithms.local import hill_climb, pool
from jaxfit.algorithms.population.base import PopulationAlgorithm
from jaxfit.algorithms.settings import Count, Flag, one_of
from jaxfit.core.space import Space

_LOCAL_SEARCHES = ("auto", "descent", "hill", "dhc", "none")
_DHC_SLOTS = 8  # in compiled code, a batch of so many points costs about as much as one
_MIN_ROWS = 64  # the fewest rows in a batch
_WITHOUT_DERIVATIVES = ProblemTraits(has_derivatives=False)  # assumed until `suited_to` knows better


def _as_local_search(value: object, name: str) -> str:
    """Convert the setting `local`. From the command line, the word `none` arrives as None."""
    return one_of("local search", _LOCAL_SEARCHES)("none" if value is None or value is False else value, name)


@dataclass(frozen=True)
class HybridAlgorithm(PopulationAlgorithm):
    """A population that takes turns with rounds of local searches.

    Attributes:
        local: The local search: `descent` uses derivatives, `hill` and `dhc` (dynamic hill climbing) only
            compare values, and `none` turns it off. `auto` is `descent`, but `hill` for a function or command
            on the host, and under constraints.
        local_searches: How many local searches run side by side, at most one for each member. By default,
            enough to fill the lanes or the workers; Penas has 1.
        hops: Whether half of the searches by `descent` begin at perturbed copies of the best point, or at
            random. Penas's method has no such hops, and a problem with integers gets none.
    """

    local: Annotated[str, _as_local_search] = "auto"
    local_searches: Count | None = None
    hops: Flag = True
    _traits: ProblemTraits = _WITHOUT_DERIVATIVES

    def suited_to(self, traits: ProblemTraits) -> Self:
        return replace(self, _workers=traits.workers, _traits=traits)

    @property
    def _descends(self) -> bool:
        if self.local == "auto":
            return self._traits.has_derivatives and not self._traits.has_constraints
        return self.local == "descent"

    @property
    def abilities(self) -> Abilities:
        needs = "slopes" if self._descends else "values"
        return Abilities(needs, integers=True, constraints=not self._descends)

    @property
    def _min_rows(self) -> int:
        """The fewest rows in a batch, rounded up so that every worker gets equally many."""
        return round_up(_MIN_ROWS, self._workers)

    def _round_for(self, space: Space, population: int, default_limit: int) -> LocalRound:
        """Return a round of local searches. Its slots are the user's number, or up to `default_limit`."""
        traits, max_slots = self._traits, population if self.local_searches else default_limit
        searches: LocalRound
        if self._descends:
            hops = self.hops and not traits.has_integers
            groups = 2 if hops else 1  # the hops get as many slots again as the other searches
            default = groups * pool.slot_count(space, max_slots, traits.weight, traits.width // groups)
            slots = min(self.local_searches or default, max_slots)
            # With integers, another walk among them is likelier to gain than a long descent in the others.
            searches = DescentRound(slots, is_brief=traits.has_integers, hops=slots // 2 if hops else 0)
        elif self.local == "dhc":
            searches = DHCRound(min(self.local_searches or self._workers or _DHC_SLOTS, max_slots))
        else:
            default = math.ceil(self._workers / hill_climb.TRIALS) or 2
            searches = ClimbRound(min(self.local_searches or default, max_slots))
        if traits.has_integers:
            return MixedIntegerSearch(searches, max(searches.rows, self._min_rows))
        return searches


def with_best_reply(best: Outcome, request: Request, reply: Reply) -> Outcome:
    """Return `best`, updated with every point that `reply` has a value for."""
    best = with_best_of(best, request.values.x, reply.values)
    if request.derivatives and reply.derivatives:
        best = with_best_of(best, request.derivatives.x, reply.derivatives.value)
    return best
