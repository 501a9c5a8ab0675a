"""A gradient at whatever tolerance it takes.

Near an optimum a gradient is a small difference of large terms, and an error that is harmless in the value
can swamp it.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxfit.objective.evaluation.evaluate import Evaluation, PointEvaluator, padded_size
from jaxfit.objective.evaluation.settling import LEAST_RTOL
from jaxfit.simulate.jobs import Tolerances

_LOOSER, _TIGHTER = 30, (1e-2, 1e-4, 1e-6)  # times the problem's tolerances
_AGREEMENT = 1e-3  # of two gradients, in norm on log scale; the tighter one is then far better than that


def settled(points: PointEvaluator, theta: np.ndarray, found: Evaluation, details: bool) -> Evaluation:
    """`found`, with each gradient that a looser tolerance does not confirm computed more tightly."""

    def at(factor: float, rows: np.ndarray) -> np.ndarray:
        def scaled(own: Any) -> Any:
            is_tolerance = isinstance(own, Tolerances)
            return (
                own._replace(rtol=np.maximum(factor * own.rtol, LEAST_RTOL), atol=factor * own.atol)
                if is_tolerance
                else own
            )

        data = jax.tree.map(scaled, points.data, is_leaf=lambda own: isinstance(own, Tolerances))
        # The same batch and wishes, so that the same program serves.
        return _matrix(
            points([""] * len(rows), theta[rows], details, True, data, batch=padded_size(len(theta)))
        )

    def differ(rows: np.ndarray, other: np.ndarray) -> np.ndarray:
        sizes = np.where(theta[rows] == 0, 1, abs(theta[rows]))
        with np.errstate(over="ignore", invalid="ignore"):
            error, norm = np.linalg.norm([sizes * (other - best[rows]), sizes * best[rows]], axis=2)
        return ~(error <= _AGREEMENT * norm)

    best = _matrix(found)
    rows = np.flatnonzero(np.isfinite(best).all(axis=1))
    rows = rows[differ(rows, at(_LOOSER, rows))] if rows.size else rows
    for factor in _TIGHTER:
        if rows.size:
            tighter = at(factor, rows)
            sound = np.isfinite(tighter).all(axis=1)
            goes_on, best[rows[sound]] = sound & differ(rows, tighter), tighter[sound]
            rows = rows[goes_on]
    return replace(found, gradient=dict(zip(found.gradient, best.T, strict=True)))


def _matrix(found: Evaluation) -> np.ndarray:
    return np.array(list(found.gradient.values())).T
