"""One step of a Rosenbrock method, for M dy/dt = f with a diagonal M of ones and zeros."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxfit.lanes.linear import Pattern
from jaxfit.lanes.program import kept
from jaxfit.simulate.solvers.rosenbrock_tableaus import Tableau
from jaxfit.simulate.solvers.stepper import Attempt, VectorField, combine, scaled


class RosenbrockStepper:
    """Applies a `Tableau`. `rosenbrock_tableaus` gives the formula, whose letters are used here.

    `pattern` is the Jacobian's sparsity pattern. The rows that it marks as `pivoted` are the algebraic ones.
    """

    implicit = True
    measures_stiffness = False

    def __init__(self, tableau: Tableau, pattern: Pattern) -> None:
        self.tableau, self.pattern = tableau, pattern
        self.error_order, self.stage_count = tableau.order, len(tableau.c)
        self._mass = (~pattern.pivoted).astype(np.float32)  # float32 is exact here, and suits both precisions
        self._diagonal = self._mass[pattern.rows] * (pattern.rows == pattern.columns)

    def attempt(self, field: VectorField, t: Array, h: Array, y: Array, rate: Any = None) -> Attempt:
        tableau = self.tableau
        linearised = rate, jacobian, df_dt = field.linearised(t, y)
        matrix = self._diagonal * (1 / (tableau.gamma * h)) - jacobian
        stages = [self.pattern.solve(matrix, rate + (tableau.d[0] * h) * df_dt)]
        for a, g, c, d in zip(tableau.a, tableau.g, tableau.c[1:], tableau.d[1:], strict=True):
            right_side = field.rate(t + c * h, combine([1, *a], [y, *stages]))
            right_side += self._mass * combine(scaled(g, 1 / h), stages)
            stages.append(self.pattern.solve(matrix, right_side + (d * h) * df_dt if d else right_side))
        # A step can be exact at its end and still wrong in between, where a fast or algebraic state follows
        # a slow one. The residual of the equations there, solved for like a stage, estimates that error.
        fraction = tableau.worst_fraction
        y_within = combine([1, *dense_weights(tableau, fraction)], [y, *stages])
        slope = combine(scaled(_dense_slopes(tableau, fraction), 1 / h), stages)
        defect = self.pattern.solve(matrix, field.rate(t + fraction * h, y_within) - self._mass * slope)
        end = kept(combine([1, *tableau.a[-1], 1], [y, *stages]))
        return Attempt(end, stages, {"error": stages[-1], "dense_error": defect}, linearised)

    def interpolate(self, fraction: Array, h: Array, y: Array, rate: Any, stages: Sequence[Array]) -> Array:
        return combine([1, *dense_weights(self.tableau, fraction)], [y, *stages])


def dense_weights(tableau: Tableau, fraction: Any) -> list[Any]:
    """The weight of each stage in the state at that fraction of a step; see `Tableau.dense`."""
    weights = []
    for end_weight, *coefficients in zip((*tableau.a[-1], 1), *tableau.dense, strict=True):
        polynomial = 0.0
        for coefficient in reversed(coefficients):  # Horner's rule
            polynomial = polynomial * fraction + coefficient
        weights.append(fraction * (end_weight + (1 - fraction) * polynomial))
    return weights


def _dense_slopes(tableau: Tableau, fraction: float) -> list[float]:
    """The derivatives of `dense_weights` by the fraction."""
    polynomials = dense_weights(tableau, np.polynomial.Polynomial([0, 1]))
    return [float(polynomial.deriv()(fraction)) for polynomial in polynomials]
