"""One step of any of diffrax's explicit Runge-Kutta pairs."""

from collections.abc import Sequence
from typing import Any

import diffrax
import jax.numpy as jnp
from jax import Array

from jaxfit.lanes.program import kept
from jaxfit.simulate.solvers.stepper import Attempt, VectorField, combine, scaled


class ExplicitStepper:
    """Applies a solver's tableau, in a form in which the last stage is the rate at the step's end."""

    implicit = False

    def __init__(self, solver: Any, measures_stiffness: bool = False) -> None:
        self.measures_stiffness = measures_stiffness
        self.solver, self.tableau = solver, solver.tableau
        self.rows, self.nodes = list(self.tableau.a_lower), list(self.tableau.c)
        # A pair that is not "first same as last" gets such a stage. The next step reuses it, so it is free.
        if not self.tableau.fsal:
            self.rows.append(self.tableau.b_sol)
            self.nodes.append(1.0)
        self.stage_count = len(self.rows)
        self.error_order = solver.error_order(diffrax.ODETerm(lambda t, y, args: y))

    def attempt(self, field: VectorField, t: Array, h: Array, y: Array, rate: Array) -> Attempt:
        rates, points = [rate], [y]
        # The last point is the result. The one before it is needed again if stiffness is measured.
        first_kept = self.stage_count - 1 if self.measures_stiffness else self.stage_count
        for row, node in zip(self.rows, self.nodes, strict=True):
            point = combine([1, *scaled(row, h)], [y, *rates])
            points.append(kept(point) if len(rates) >= first_kept else point)
            rates.append(field.rate(t + float(node) * h, points[-1]))
        estimates = {"error": combine(scaled(self.tableau.b_error, h), rates)}
        if self.measures_stiffness:
            # The last two stages lie at one time, so they show the fastest rate (Hairer and Wanner, IV.2).
            change, distance = (jnp.sum((pair[-1] - pair[-2]) ** 2) for pair in (rates, points))
            estimates["spectral_radius"] = jnp.sqrt(change / distance)
        return Attempt(points[-1], rates[1:], estimates)

    def interpolate(self, fraction: Array, h: Array, y: Array, rate: Array, stages: Sequence[Array]) -> Array:
        # Interpolating unit stages gives each stage's weight, whatever the solver.
        count = self.tableau.num_stages
        unit = {"y0": jnp.zeros(count), "y1": jnp.asarray(self.tableau.b_sol, y.dtype), "k": jnp.eye(count)}
        weights = self.solver.interpolation_cls(t0=0.0, t1=1.0, **unit).evaluate(fraction)
        return combine([1, *(h * weights)], [y, rate, *stages])
