"""The settings of enhanced scatter search. The defaults are those of Penas (2017) and of MEIGO."""

import math
from dataclasses import dataclass, replace
from typing import Self

from jaxfit.algorithms.base import Abilities, PopulationAlgorithm, ProblemTraits
from jaxfit.algorithms.checks import require_flags
from jaxfit.algorithms.hybrid.local_choice import LocalChoice, checked_local
from jaxfit.algorithms.hybrid.local_searches import LocalSearches
from jaxfit.core.errors import InputError, as_count, as_number
from jaxfit.core.space import Space

_LARGEST = 300  # reference set, whose children are nearly its square
_LONGEST = 10**9  # iterations are counted in 32 bits


@dataclass(frozen=True)
class ESSSettings(PopulationAlgorithm):
    """What `EnhancedScatterSearch` can be told.

    Attributes:
        population: The size of the reference set (`dim_refset`). By default, the least even number that
            gives ten children for each parameter.
        initial_population: The random points from which it is chosen (`ndiverse`); by default ten for each
            parameter.
        local: The local search: `descent` uses slopes, `hill` only compares values, and `none` is none.
            `auto` is `descent`, but `hill` on the host and under constraints.
        local_first: The iterations before the first local search (`local.n1`).
        local_every: The iterations between local searches (`local.n2`).
        local_searches: How many run side by side, at most one for each member. By default, enough to fill
            the lanes or the workers; the thesis has 1.
        local_best_only: Whether to search from the best point whenever that has improved, and from no other
            (`best_sol`).
        hops: Whether half of the searches by `descent` begin at perturbed copies of the best point, or at
            random. The thesis has none, and nor has a search with integers.
        balance: From 0, where local searches begin at the best children, to 1, where they begin at those
            farthest from the optima found so far.
        duplicate_distance: A member this close to a better one, in relative terms, is drawn anew.
        stuck_after: A member is drawn anew after more than so many iterations without a gain (`nchange`).
        patience: The search ends after so many iterations without a clear gain, plus half of those before
            the last one.
    """

    population: int | None = None
    initial_population: int | None = None
    local: str = "auto"
    local_first: int = 1
    local_every: int = 10
    local_searches: int | None = None
    local_best_only: bool = False
    hops: bool = True
    balance: float = 0.5
    duplicate_distance: float = 1e-3
    stuck_after: int = 20
    patience: int = 300
    _suited: LocalChoice | None = None
    _patient: bool = False  # whether it goes on for as long as a budget or a target allows

    def __post_init__(self) -> None:
        object.__setattr__(self, "local", checked_local(self.local))
        for name, least in (
            ("population", 3),
            ("initial_population", self.population or 3),
            ("local_searches", 1),
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_count(getattr(self, name), name, least))
        if (self.population or 0) > _LARGEST:
            raise InputError(
                f"population must be at most {_LARGEST}, as every pair of members has two children"
            )
        for name in ("local_first", "local_every", "stuck_after", "patience"):
            object.__setattr__(self, name, min(as_count(getattr(self, name), name), _LONGEST))
        for name in ("balance", "duplicate_distance"):
            object.__setattr__(self, name, as_number(getattr(self, name), name))
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} must be from 0 to 1, not {getattr(self, name):g}")
        require_flags(self, "local_best_only", "hops")

    def suited_to(self, traits: ProblemTraits) -> Self:
        return replace(self, _suited=LocalChoice.of(self.local, traits))

    @property
    def uses_whole_budget(self) -> bool:
        return self._patient

    def using_whole_budget(self) -> Self:
        return replace(self, _patient=True)

    @property
    def _choice(self) -> LocalChoice:
        """Until it knows the task, it assumes no slopes."""
        return self._suited or LocalChoice.of(self.local, ProblemTraits(has_derivatives=False))

    @property
    def abilities(self) -> Abilities:
        return self._choice.abilities

    def _size(self, space: Space) -> int:
        return self.population or 2 * math.ceil((1 + math.sqrt(1 + 40 * space.dimension)) / 4)

    def _searches(self, space: Space) -> LocalSearches | None:
        size = self._size(space)
        return self._choice.searches(
            space, self.local_searches, size if self.local_searches else size // 2, self.hops
        )

    def _rows(self, space: Space) -> int:
        local = self._searches(space)
        return max(self._choice.rows, local.rows if local else 0)
