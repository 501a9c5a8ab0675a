"""One step of an explicit Runge-Kutta pair."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxfit.lanes.program import kept
from jaxfit.simulate.solvers.explicit_pairs import ExplicitPair
from jaxfit.simulate.solvers.stepper import Attempt, VectorField, combine, scaled


class ExplicitStepper:
    """Applies an `ExplicitPair`."""

    implicit = False

    def __init__(self, pair: ExplicitPair, measures_stiffness: bool = False) -> None:
        self.pair, self.measures_stiffness = pair, measures_stiffness
        self.stage_count, self.error_order = len(pair.a), pair.error_order

    def attempt(self, field: VectorField, t: Array, h: Array, y: Array, rate: Array) -> Attempt:
        rates, points = [rate], [y]
        # The last point is the result. The one before it is needed again if stiffness is measured.
        first_kept = self.stage_count - 1 if self.measures_stiffness else self.stage_count
        for row, node in zip(self.pair.a, self.pair.c, strict=True):
            point = combine([1, *scaled(row, h)], [y, *rates])
            points.append(kept(point) if len(rates) >= first_kept else point)
            rates.append(field.rate(t + node * h, points[-1]))
        estimates = {"error": combine(scaled(self.pair.error_weights, h), rates)}
        if self.measures_stiffness:
            # The last two stages lie at one time, so they show the fastest rate (Hairer and Wanner, IV.2).
            change, distance = (jnp.sum((stages[-1] - stages[-2]) ** 2) for stages in (rates, points))
            estimates["spectral_radius"] = jnp.sqrt(change / distance)
        return Attempt(points[-1], rates[1:], estimates)

    def interpolate(self, fraction: Array, h: Array, y: Array, rate: Array, stages: Sequence[Array]) -> Array:
        return combine([1, *(h * self.pair.dense_weights(fraction))], [y, rate, *stages])
