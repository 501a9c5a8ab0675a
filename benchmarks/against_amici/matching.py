"""Compares two solvers at equal accuracy, by interpolating one of them between two of its tolerances."""

import math
from collections.abc import Callable

DECADES = range(2, 12)  # the tolerances that are tried are 10 ** -decade
Weights = dict[float, float]  # tolerances, each with its weight in a geometric mean


def matching_tolerances(error_ratio: Callable[[float], float], first_rtol: float) -> Weights:
    """The two neighbouring decades between which `error_ratio(rtol)` crosses 1, weighted so that it is 1.

    Where it does not cross 1, the result is the one tolerance at which the search from `first_rtol` ended.
    """
    decade = min(max(round(-math.log10(first_rtol)), DECADES[0]), DECADES[-1])
    while error_ratio(10.0**-decade) > 1 and decade + 1 in DECADES:
        decade += 1
    while decade - 1 in DECADES and error_ratio(10.0 ** (1 - decade)) <= 1:
        decade -= 1
    loose, tight = 10.0 ** (1 - decade), 10.0**-decade
    if decade - 1 not in DECADES or not error_ratio(tight) <= 1 < error_ratio(loose):
        return {tight: 1.0}
    loose_weight = math.log(error_ratio(tight)) / math.log(error_ratio(tight) / error_ratio(loose))
    return {loose: loose_weight, tight: 1 - loose_weight}


def interpolate(weights: Weights, quantity: Callable[[float], float]) -> float:
    """`quantity(rtol)` at the matching tolerance, interpolated on log scales."""
    return math.prod(quantity(rtol) ** weight for rtol, weight in weights.items())
