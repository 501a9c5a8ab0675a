"""Acceptance-ratio annealing: Johnson and Sahakyan (2018), Optimus User Manual."""

import functools
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from jaxfit.algorithms.annealing.ratio_search import MAX_REPLICAS, RatioSearch
from jaxfit.algorithms.annealing.thermostat import ThermostatState, array_library, as_ratio
from jaxfit.algorithms.base import ProblemTraits
from jaxfit.algorithms.settings import Count, at_most, number_within
from jaxfit.core.errors import InputError

_REPLICAS = 4


@dataclass(frozen=True)
class RatioAnnealing(RatioSearch):
    """Acceptance-ratio annealing: the share of accepted moves falls, and the temperature follows.

    Attributes:
        chains: The replicas, which are independent (NCPU). By default 4, or one for each worker if that
            is more.
        cycles: How often the target ratio falls from the first to the last (CYCLES).
        cycle_growth: Each cycle is so many times as long as the one before. With 2, a run that a budget
            cuts short has been cold too.
        first_ratio: The target ratio at the beginning of a cycle (ACCRATIO.IN).
        last_ratio: The target ratio at its end (ACCRATIO.FIN).
    """

    chains: Annotated[Count, at_most(MAX_REPLICAS)] | None = None
    cycles: Annotated[Count, at_most(10**4)] = 10
    cycle_growth: Annotated[float, number_within(1)] = 1.0
    first_ratio: Annotated[float, as_ratio] = 0.9
    last_ratio: Annotated[float, as_ratio] = 0.005

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.last_ratio > self.first_ratio:
            raise InputError(
                f"last_ratio must be at most first_ratio, {self.first_ratio:g}, not {self.last_ratio:g}"
            )

    def suited_to(self, traits: ProblemTraits) -> "RatioAnnealing":
        return replace(self, chains=self.chains or max(_REPLICAS, traits.workers))

    @functools.cached_property
    def _cycle_borders(self) -> np.ndarray:
        """The steps at which the cycles begin, followed by the step at which the last one ends."""
        ends = np.cumsum(self.cycle_growth ** np.arange(1.0 - self.cycles, 1))
        return np.append(0.0, ends / ends[-1] * self.steps)

    def _cycle_and_target(self, step: Any) -> tuple[Any, Any]:
        """The cycle and the target ratio at the middle of the window that begins at `step`."""
        xp = array_library(step)
        borders = xp.asarray(self._cycle_borders)
        middle = xp.clip(step + self.window / 2, 0.5, self.steps - 0.5)
        cycle = (borders[1:] <= middle).sum()
        progress = (middle - borders[cycle]) / (borders[cycle + 1] - borders[cycle])
        return cycle, self.first_ratio + progress * (self.last_ratio - self.first_ratio)

    def first_targets(self) -> np.ndarray:
        return np.full(self.chains or _REPLICAS, self._cycle_and_target(0)[1])

    def next_window(self, control: ThermostatState) -> ThermostatState:
        xp = array_library(control.temperature)
        cycle, target = self._cycle_and_target(control.step)
        opens_cycle = cycle > self._cycle_and_target(control.step - self.window)[0]
        return control._replace(
            target=xp.full_like(control.target, target),
            temperature=xp.where(opens_cycle, control.opening, control.temperature),
            streak=xp.where(opens_cycle, 0, control.streak),
            on_target=control.on_target & ~opens_cycle,
        )
