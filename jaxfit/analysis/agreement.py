"""How many of a fit's searches have found its best value, and whether they agree on the parameters."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.likelihood import factor_of_value
from jaxfit.core.display import listed
from jaxfit.core.result import HISTORY_COLUMNS, Result, Start

# Two searches at one optimum may differ by this negative log-likelihood or, without one, by this share.
_SAME_NLLH, _SAME_SHARE = 0.1, 1e-3
_FAR_APART = 0.3  # the difference of two values of a parameter, as a share of the larger
_NEAR_BEST = 0.05  # the median distance of a start from the best parameters, as a share of their ranges
_NEAR_ZERO = 1e-3  # values on linear scale this close are not far apart, unless their range is below 1


def history_column(result: Result, column: str) -> np.ndarray:
    return np.array([row[HISTORY_COLUMNS.index(column)] for row in result.details.history], float)


def _value_tolerance(result: Result) -> float:
    """Return the difference within which two values are the same, if their unit is not known."""
    best = result.best_value
    total_gain = float(history_column(result, "best_value").max(initial=best)) - best
    # If the best value is next to 0, a share of it is less than the searches can resolve.
    return _SAME_SHARE * abs(best) + min(1e-6 * total_gain, _SAME_SHARE * max(abs(best), 1))


def max_equal_value(fitted: Fitted) -> float:
    """Return the highest value at which a search counts as having found the best fit again."""
    tolerance = _value_tolerance(fitted.result)
    if not math.isnan(factor := factor_of_value(fitted)):
        tolerance = max(_SAME_NLLH / factor, 1e-4 * abs(fitted.value))
    return float(fitted.value + tolerance)


def other_optimum_hint(result: Result) -> str:
    """Return a hint if a search has ended at the best value far from the best parameters."""
    best, parameters = result.best_parameters, result.origin.parameters or {}
    max_value = result.best_value + _value_tolerance(result)

    def is_far(name: str, value: float) -> bool:
        parameter = parameters[name]
        near_zero = 0 if parameter.scale == "log" else _NEAR_ZERO * min(parameter.upper - parameter.lower, 1)
        return abs(value - best[name]) > max(_FAR_APART * max(abs(value), abs(best[name])), near_zero)

    ties = [start for start in result.details.starts if start.value <= max_value]
    for start in sorted(ties, key=lambda start: start.value):
        if names := [name for name in parameters if is_far(name, start.end[name])]:
            texts = [f"{name} = {start.end[name]:.4g}" for name in names]
            return (
                f"Another search ended at the same value with {listed(texts, 3)}. `jaxfit profile` and "
                "`jaxfit report` tell whether that is a second optimum or a flat valley."
            )
    return ""


def count_independent_finds(fitted: Fitted) -> tuple[int, int]:
    """Return how many independent searches have ended at the best value, and how many there were."""
    starts, max_value = list(fitted.result.details.starts), max_equal_value(fitted)
    if fitted.result.algorithm == "auto":
        starts = _begun_far_from_best(fitted, _from_new_points(starts))
    return max(sum(start.value <= max_value for start in starts), 1), max(len(starts), 1)


def _from_new_points(starts: Sequence[Start]) -> list[Start]:
    """Leave out the searches that `auto` began by perturbing a known point.

    Such a search records the known point as its `begin`. So that point occurs in another search too.
    """
    searched = [name for start in starts[:1] for name, value in start.begin.items() if not math.isnan(value)]
    begins = [tuple(start.begin[name] for name in searched) for start in starts]
    ends = [tuple(start.end[name] for name in searched) for start in starts]
    uses = Counter([*begins, *ends])
    searches = zip(starts, begins, ends, strict=True)
    return [start for start, begin, end in searches if uses[begin] == (2 if begin == end else 1)]


def _begun_far_from_best(fitted: Fitted, starts: list[Start]) -> list[Start]:
    """Leave out the searches that began so near the best point that their return there confirms nothing."""
    distances = []  # [parameter, search], as shares of the ranges
    for name in fitted.free:
        parameter, begins = fitted.parameters[name], [start.begin[name] for start in starts]
        numbers = np.array([parameter.lower, parameter.upper, fitted.result.best_parameters[name], *begins])
        with np.errstate(divide="ignore", invalid="ignore"):
            numbers = np.log(numbers) if parameter.scale == "log" else numbers
            lower, upper, best = numbers[:3]
            shares = abs(numbers[3:] - best) / (upper - lower if upper - lower < math.inf else abs(best) or 1)
        if not np.isnan(shares).all():  # a parameter with a closed form has no beginning
            distances.append(shares)
    if not distances:
        return starts
    is_near = np.median(distances, axis=0) < _NEAR_BEST
    return [start for start, near in zip(starts, is_near, strict=True) if not near]
