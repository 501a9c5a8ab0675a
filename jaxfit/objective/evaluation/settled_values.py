"""The values at a few points, each checked as the best value of a fit is."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfit.core.parameters import Parameter
from jaxfit.core.topics import Caveat, Topic
from jaxfit.objective.evaluation.evaluate import Evaluation, PointEvaluator, padded_size
from jaxfit.objective.evaluation.settling import NUDGE, Accuracy, Verdict, settle

MOST_POINTS = 10  # a larger table is a screen, and none of its values is reported as the best
_FAR = 100  # times rtol


def verdicts(
    points: PointEvaluator,
    parameters: Mapping[str, Parameter],
    rtol: float,
    theta: np.ndarray,
    found: Evaluation,
    **wishes: Any,
) -> list[Verdict]:
    """One for each point. It warns of each value that no tolerance settles."""
    is_free = np.array(
        [not (parameter.fixed or parameter.integer) for parameter in parameters.values()], bool
    )
    nudge = 1 + NUDGE * is_free * np.cos(np.arange(len(is_free)))

    def value(point: np.ndarray, accuracy: Accuracy) -> float:
        # The same batch and wishes, so that the same program serves.
        data, batch = accuracy.applied_to(points.data), padded_size(len(theta))
        return float(points([""], point[None], data=data, batch=batch, **wishes).value[0])

    def verdict(name: str, point: np.ndarray, first: float) -> Verdict:
        if not np.isfinite(first):
            return Verdict(0, first)
        checked = settle(
            first, 0, rtol, lambda accuracy: value(point, accuracy), lambda: value(nudge * point, Accuracy())
        )
        if checked.value_range:
            warnings.warn(checked.caveat(f"the value at the point {name!r}"), stacklevel=2)
        return checked

    return [verdict(*row) for row in zip(found.name, theta, found.value.tolist(), strict=True)]


def warn_of_given_rtol(found: Evaluation, checked: list[Verdict], rtol: float) -> None:
    """Values stay at the tolerance that the user has given, but one may be far less accurate than that."""
    for name, value, verdict in zip(found.name, found.value.tolist(), checked, strict=True):
        if verdict.tightenings and abs(verdict.value - value) > _FAR * rtol * abs(verdict.value):
            text = (
                f"the value at the point {name!r} has not settled at rtol {rtol:g}: tighter tolerances give "
                f"{verdict.value:.7g}. Leave rtol out to get that"
            )
            warnings.warn(Caveat(Topic.VALUE_UNSETTLED, text), stacklevel=2)
