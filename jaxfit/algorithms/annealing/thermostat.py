"""The temperature control unit of Optimus (Johnson and Sahakyan 2018, "Adaptive Thermoregulation").

It takes NumPy's arrays as well as JAX's, so that chains of Python objects obey the same code as compiled
ones. Checkpoints hold the fields of `ThermostatState` under their names.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfit.algorithms.settings import CheckedSettings, Count, Positive, at_most, number_within
from jaxfit.core.errors import InputError, as_number

# Without `temperature_step`, the temperature's logarithm moves by the gain times the error in the ratio.
_GAIN, _LARGEST_LOG_STEP = 4.0, math.log(100)
_LARGEST_STEP = 1e100

Steps = Annotated[Count, at_most(10**15)]


class ThermostatState(NamedTuple):
    """Each field has an entry for each replica, except `step` and `history`."""

    step: Any  # moves that each replica has tried
    target: Any  # the acceptance ratio that this window aims at
    temperature: Any  # 0 until a move has shown the objective's scale
    accepted: Any  # moves in this window
    climbed: Any  # whether one of those went uphill
    refused: Any  # whether an uphill move was rejected
    streak: Any  # windows in a row that were too cold, or, if negative, too hot
    on_target: Any  # whether the ratio has met or crossed its target in this cycle
    opening: Any  # the temperature at which it first did so; the next cycle begins at this temperature
    history: Any  # [window, (target, observed, temperature), replica], the latest last


def array_library(array: Any) -> Any:
    """Return `jax.numpy` or `numpy`, whichever the array belongs to."""
    return jnp if isinstance(array, jax.Array) else np


def as_ratio(value: Any, name: str) -> float:
    ratio = as_number(value, name)
    if not 0 < ratio < 1:
        raise InputError(f"{name} must lie between 0 and 1, as in 0.9 for 90%, not {ratio:g}")
    return ratio


@dataclass(frozen=True)
class Thermostat(CheckedSettings):
    """Steers each replica's temperature so that it accepts the share of moves that it should.

    Attributes:
        window: The moves between two adjustments of the temperature (STATWINDOW).
        ratio_tolerance: An acceptance ratio this close to its target needs no adjustment (T.DELTA).
        temperature: The first temperature (T.INI). By default it follows from the first window's moves.
        temperature_step: What an adjustment adds or subtracts, in the objective's units (T.ADJSTEP).
            By default the temperature's logarithm moves instead, which suits any scale.
        min_temperature: No adjustment goes below it (T.MIN). By default `temperature_step`, or 0.
        grow_after: After so many windows on one side of the target, the step begins to grow (TSCLnum).
        step_growth: Its factor for each further window (T.SCALING).
    """

    window: Steps = 70
    ratio_tolerance: Annotated[float, as_number] = 0.02
    temperature: Positive | None = None
    temperature_step: Positive | None = None
    min_temperature: Positive | None = None
    grow_after: Steps = 2
    step_growth: Annotated[float, number_within(1)] = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.ratio_tolerance < 1:
            raise InputError(
                f"ratio_tolerance must be from 0 to below 1, as in 0.02 for 2%, not {self.ratio_tolerance:g}"
            )

    def first_temperature(self, control: ThermostatState, change: Any) -> Any:
        """Return the temperatures, raised during the first window to its largest `change` times the target.

        The manual begins at 1e-5, which suits only one scale of the objective.
        """
        if self.temperature is not None:
            return control.temperature
        xp = array_library(change)
        unsettled = (control.step < self.window) | (control.temperature == 0)
        return xp.maximum(control.temperature, abs(change) * control.target * unsettled)

    def adjust_temperatures(self, control: ThermostatState) -> ThermostatState:
        """At the end of a window, move each temperature so that its acceptance ratio nears the target."""
        xp, before = array_library(control.temperature), control.temperature
        observed = control.accepted / self.window
        # Failures can keep a ratio below its target, and plateaus above it, at any temperature. The
        # manual's steps would then grow without end, so we adjust only if that could alter a decision.
        too_cold = (observed < control.target - self.ratio_tolerance) & control.refused
        too_hot = observed > control.target + self.ratio_tolerance
        if self.temperature_step is None:
            too_hot = too_hot & control.climbed
        side = too_cold.astype(int) - too_hot.astype(int)  # 1 to heat, -1 to cool, and 0 to stay
        streak = xp.where(side * control.streak > 0, control.streak + side, side)
        growth = xp.maximum(abs(streak) - self.grow_after, 0) * math.log(self.step_growth)
        growth = xp.exp(xp.minimum(growth, math.log(_LARGEST_STEP)))
        if self.temperature_step is None:
            step = _GAIN * abs(observed - control.target) * growth
            after = before * xp.exp(side * xp.minimum(step, _LARGEST_LOG_STEP))
        else:
            after = before + side * self.temperature_step * growth
        lowest = self.min_temperature or self.temperature_step or 0.0
        meets_target = ((side == 0) | (side * control.streak < 0)) & (before > 0)
        opens = (meets_target & ~control.on_target) | (control.opening == 0)
        history_row = xp.stack([control.target, observed, before])
        return control._replace(
            temperature=xp.where(side == 0, before, xp.maximum(after, lowest)),
            accepted=xp.zeros_like(control.accepted),
            climbed=xp.zeros_like(control.climbed),
            refused=xp.zeros_like(control.refused),
            streak=streak,
            on_target=control.on_target | meets_target,
            opening=xp.where(opens, before, control.opening),
            history=xp.concatenate([control.history[1:], history_row[None]]),
        )
