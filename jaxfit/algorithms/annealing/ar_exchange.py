"""Acceptance-ratio replica exchange: Johnson and Sahakyan (2018), Optimus User Manual."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from jaxfit.algorithms.annealing.ratio_search import MAX_REPLICAS, RatioSearch
from jaxfit.algorithms.annealing.thermostat import Steps, array_library, as_ratio
from jaxfit.algorithms.base import ProblemTraits
from jaxfit.core.errors import InputError

_RATIOS = (0.9, 0.5, 0.05, 0.01)
_OUTERMOST_RATIOS = (0.9, 0.02)  # the ends of the tutorials' evenly spaced ratios


def _as_ratios(value: Any, name: str) -> tuple[float, ...]:
    try:
        listed = [float(word) for word in value.split(",")] if isinstance(value, str) else list(value)
    except (TypeError, ValueError):
        listed = []
    if not 2 <= len(listed) <= MAX_REPLICAS:
        raise InputError(f"{name} must be 2 to {MAX_REPLICAS} numbers, as in 0.9,0.5,0.05, not {value!r}")
    ratios = tuple(as_ratio(ratio, f"each of {name}") for ratio in listed)
    if sorted(ratios) not in (list(ratios), list(reversed(ratios))):
        raise InputError(f"{name} must be in order, as neighbours swap their states, not {value!r}")
    return ratios


@dataclass(frozen=True)
class RatioExchange(RatioSearch):
    """Acceptance-ratio replica exchange: each replica accepts a fixed share, and neighbours swap.

    Attributes:
        ratios: The target ratio of each replica (ACCRATIO). By default 0.9,0.5,0.05,0.01; with more than
            four workers, one for each, evenly from 0.9 to 0.02.
        exchange_every: After so many steps, one random pair of neighbours swaps states (EXCHANGE.FREQ).
    """

    ratios: Annotated[tuple[float, ...], _as_ratios] | None = None
    exchange_every: Steps = 1000

    def suited_to(self, traits: ProblemTraits) -> "RatioExchange":
        one_for_each = tuple(np.linspace(*_OUTERMOST_RATIOS, traits.workers))
        return replace(
            self, ratios=self.ratios or (one_for_each if traits.workers > len(_RATIOS) else _RATIOS)
        )

    def first_targets(self) -> np.ndarray:
        return np.array(self.ratios or _RATIOS)

    def exchange_order(self, step: Any, chance: Any) -> Any:
        """Swap one pair of neighbours when that is due. It always succeeds, as no equilibrium is sought.

        Temperatures stay with their ratios.
        """
        xp, count = array_library(chance), len(self.ratios or _RATIOS)
        due = step % self.exchange_every == 0
        if xp is np and not due:
            return None
        rows, first = xp.arange(count), (chance * (count - 1)).astype(int)
        return rows + (due & (rows == first)) - (due & (rows == first + 1))
