"""The gradient at a point where a fitted time lies exactly on another jump, or on the start.

The solver stops once for all that coincides, and can give that stop only one derivative. Round parameters
often meet that way. So the gradient is taken a hair beside the point, where each time has its own stop.
"""

import functools
from collections.abc import Mapping

import numpy as np

from jaxfit.core.parameters import Parameter
from jaxfit.objective.evaluation.evaluate import Evaluation, PointEvaluator, padded_size

_HAIR = 1e-9  # of each parameter: far more than the rounding within which times are one
_ERROR = 1e-5  # of a value or a gradient, as a share of it
_JUMP = 30  # times the change over the next hair, which shows what is smooth


def separated(
    points: PointEvaluator,
    parameters: Mapping[str, Parameter],
    theta: np.ndarray,
    found: Evaluation,
    details: bool,
) -> np.ndarray:
    """The points at which to take the gradients: `theta`, or a hair beside it where `found` differs there."""
    widths = np.array([parameter.upper - parameter.lower for parameter in parameters.values()])
    is_whole = np.array([parameter.integer for parameter in parameters.values()], bool)
    # A fixed parameter may be a flag that the model tests with `==`, so it moves only if none is free.
    moves = ~is_whole & ((widths > 0) | ~widths.any())
    sizes = np.where(theta != 0, abs(theta), np.where(widths < np.inf, widths, 1)) * moves
    # Uneven, so that no two times move alike.
    hair = _HAIR * sizes * (1.5 + np.cos(np.arange(len(widths))) / 2)

    def as_rows(evaluation: Evaluation) -> np.ndarray:
        slopes = np.array(list(evaluation.gradient.values())).T
        return np.column_stack([evaluation.value, slopes * sizes])

    @functools.cache
    def beside(hairs: int) -> np.ndarray:
        # The same batch and wishes, so that the same program serves.
        moved = theta + hairs * hair
        return as_rows(points(found.name, moved, details, True, batch=padded_size(len(theta))))

    here, chosen = as_rows(found), theta.copy()
    is_open = np.isfinite(here).all(axis=1)
    errors = _ERROR * np.column_stack([abs(here[:, 0]), abs(here[:, 1:]).max(axis=1, initial=0)])

    def distances(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Of the values, and of the gradients."""
        apart = abs(one - other)
        return np.column_stack([apart[:, 0], apart[:, 1:].max(axis=1, initial=0)])

    for side in (1, -1):
        if is_open.any():
            is_open &= ~(distances(here, beside(side)) <= errors).all(axis=1)
        if not is_open.any():
            break
        smooth = errors + _JUMP * distances(beside(side), beside(2 * side))
        value_holds, gradient_holds = (distances(here, beside(side)) <= smooth).T
        # Where the value jumps, as when a dose passes a measurement, that side belongs to another branch.
        is_usable = is_open & value_holds & np.isfinite(beside(side)).all(axis=1)
        chosen[is_usable & ~gradient_holds] += side * hair[is_usable & ~gradient_holds]
        is_open &= ~is_usable
    return chosen
