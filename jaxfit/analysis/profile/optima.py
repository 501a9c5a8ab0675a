"""Distinct optima of nearly equal value. A ridge parts them, which tells them from one flat valley.

A rise is one of -2 log L above the lowest optimum.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfit.analysis.concerns import finds, same_optimum
from jaxfit.analysis.covariance import covariance_within
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape, Local
from jaxfit.analysis.likelihood import as_likelihood
from jaxfit.analysis.noise_checks import least_squares
from jaxfit.analysis.profile.ridges import barrier_between
from jaxfit.analysis.searches import ProblemTraits, Searches, SearchRequest
from jaxfit.core.display import listed
from jaxfit.core.errors import InputError
from jaxfit.core.topics import Caveat, Topic

NEARLY_EQUAL = 6.63  # a rise: the 99% quantile of chi2 with one degree of freedom
THOROUGH, QUICK = 32, 2  # independent searches of a fit, with which no new ones are made
_WORTH_A_SEARCH = 30.0  # the rise of a point from which a search may still descend that far
_LEAST_BARRIER = 1.0  # the rise of a ridge above the worse of two optima
_CLOSE = 3.0  # standard errors
_SHARES_ON_LINE = np.array([0.03, *np.linspace(0.1, 0.9, 9), 0.97])
_FEW_PARAMETERS = 12  # with more, a search costs too much to be made just in case
_SEARCHES, _SEARCHES_IF_LARGE, _FRESH_SEARCHES = 32, 8, 32
_MOST_OPTIMA = 8
_EQUAL_COSTS = 10  # without a likelihood: nearly equal, in tolerances of `same_optimum`


class Valley(NamedTuple):
    bottom: Local
    ridge: float = math.nan  # the value at the top of the ridge that parts it from the fit's own valley


class Optima(NamedTuple):
    """An entry for each optimum. The first is that of the fit."""

    names: list[str]  # of the free parameters
    values: np.ndarray
    rises: np.ndarray  # NaN without a likelihood, as is the next
    ridges: np.ndarray  # the rise between it and the first
    sets: np.ndarray  # [optimum, free parameter], on linear scale
    is_beaten: bool  # whether another one is clearly better than the fit's

    @classmethod
    def of(cls, landscape: Landscape, valleys: list[Valley], factor: float) -> "Optima":
        values, tops = np.array([(valley.bottom.value, valley.ridge) for valley in valleys]).T
        rises, ridges = 2 * factor * (np.array([values, tops]) - values.min())
        sets = landscape.linear(np.array([valley.bottom.x for valley in valleys]))
        return cls(landscape.names, values, rises, ridges, sets, rises[0] > NEARLY_EQUAL)

    @classmethod
    def from_table(cls, names: list[str], table: np.ndarray) -> "Optima":
        rows = np.reshape(table, (-1, 3 + len(names)))
        return cls(
            names, rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3:], bool((rows[:1, 1] > NEARLY_EQUAL).any())
        )

    def table(self) -> np.ndarray:
        return np.c_[self.values, self.rises, self.ridges, self.sets]

    @property
    def are_several(self) -> bool:
        return len(self.values) > 1

    def within(self, rise: float) -> "Optima":
        """The fit's own, and those that rise no further."""
        return Optima.from_table(self.names, self.table()[(self.rises <= rise) | np.isnan(self.ridges)])

    def to_frame(self) -> Any:
        import pandas

        levels = [self.values, self.rises, self.ridges]
        index = pandas.MultiIndex.from_arrays(levels, names=["value", "rise", "ridge"])
        return pandas.DataFrame(self.sets, index, self.names)

    def side_by_side(self) -> dict[str, list]:
        """Columns for `display`, one for each optimum."""
        labels = ["value", "rise of -2 log L", "rise at the ridge to the first", *self.names]
        columns = {f"optimum {number}": row for number, row in enumerate(self.table().tolist(), 1)}
        return {"": labels, **columns}

    def differences(self) -> str:
        """The parameters that differ most, as in "k is 1.5 or 0.08"."""
        with np.errstate(invalid="ignore"):
            shares = np.nan_to_num(np.ptp(self.sets, axis=0) / abs(self.sets).max(axis=0))
        order = np.argsort(-shares, kind="stable")
        digits = 3 if shares.max() > 0.05 else 8
        texts = [
            f"{self.names[index]} is {' or '.join(f'{value:.{digits}g}' for value in self.sets[:, index])}"
            for index in order[shares[order] >= 0.05 * shares.max()]
        ]
        return listed(texts, 3)

    def statement(self) -> str:
        """One sentence about several optima."""
        if self.is_beaten:
            return (
                f"Another optimum is better than the fit's, with the value {self.values.min():.8g} against "
                f"{self.values[0]:.8g}: {self.differences()}."
            )
        if math.isfinite(least := self.ridges[1:].min()):
            ridge = f"-2 log L rises by {least:.3g}" + (" or more" if len(self.values) > 2 else "")
        else:
            ridge = "the model fails" if math.isinf(least) else "the fit is worse"
        count = f"At least {_MOST_OPTIMA}" if len(self.values) == _MOST_OPTIMA else len(self.values)
        return (
            f"{count} distinct optima fit almost equally well, and between them {ridge}: "
            f"{self.differences()}."
        )

    def warnings(self) -> list[Caveat]:
        if not self.are_several:
            return []
        advice = (
            "The best parameters are only one of them. Measure what tells them apart, or rule the others out "
            "with bounds."
        )
        if self.is_beaten:
            advice = "Fit again from there, or with more starts."
        return [Caveat(Topic.SEVERAL_OPTIMA, f"{self.statement()} {advice}")]


def optima_of(
    fitted: Fitted,
    value_is: str | None = None,
    enough: int = THOROUGH,
    stops: Callable[[], bool] = lambda: False,
) -> Optima:
    """A small problem whose fit has not made `enough` independent searches gets more, from new starts."""
    try:
        fitted, likelihood = as_likelihood(fitted, "", value_is)
    except InputError:
        if fitted.lack or value_is is not None:
            raise
        likelihood = None
    with fitted.computing():
        landscape = Landscape(fitted)
        best = landscape.local(landscape.best, exact=True)
        if likelihood:
            factor = likelihood.factor_at(least_squares(landscape, best))
        else:
            tolerance = max(same_optimum(fitted) - fitted.value, 1e-300)
            factor = NEARLY_EQUAL / (2 * _EQUAL_COSTS * tolerance)
        searches = Searches(landscape, 2 * len(landscape.names))
        valleys = distinct_valleys(landscape, searches, best, factor, enough, stops)
    optima = Optima.of(landscape, valleys, factor)
    unknown = np.full(len(valleys), math.nan)
    return optima if likelihood else optima._replace(rises=unknown, ridges=unknown)


def distinct_valleys(
    landscape: Landscape,
    searches: Searches,
    best: Local,
    factor: float,
    enough: int,
    stops: Callable[[], bool],
) -> list[Valley]:
    """That of `best`, and then the others by their values. `factor` turns a value into -log L."""
    traits, valleys = landscape.objective.traits, [Valley(best)]
    if traits.is_noisy or traits.has_constraints or not math.isfinite(best.value):
        return valleys  # local searches cannot follow a valley there
    is_small = len(landscape.names) <= _FEW_PARAMETERS
    most = _SEARCHES if is_small else _SEARCHES_IF_LARGE
    starts = list(_spread_out(landscape, _candidates(landscape, best, factor), best.x, most))
    if is_small and finds(landscape.fitted)[1] < enough:
        starts += list(_fresh_starts(landscape))
    searches.aim_at(factor * best.value)
    bottoms = _descended(searches, starts, stops)
    highest = min(point.value for point in (best, *bottoms)) + NEARLY_EQUAL / (2 * factor)
    pending = _without_repeats(
        landscape, best, [point for point in bottoms if point.value <= highest], factor
    )
    others = [Valley(point) for point in pending]
    while others := _parted_from(landscape, searches, valleys[-1].bottom, others, factor, stops):
        valleys.append(others.pop(0))
        if len(valleys) == _MOST_OPTIMA:
            break
    return valleys


def good_points(landscape: Landscape, best: Local, factor: float) -> np.ndarray:
    """The fit's points that are good enough for another optimum to be near them."""
    fitted = landscape.fitted
    if not math.isclose(best.value, fitted.value, rel_tol=1e-3, abs_tol=1 / factor):
        return landscape.other_points()  # as for rmsd, the fit's values are not those of the landscape
    return landscape.other_points(max(fitted.value + _WORTH_A_SEARCH / (2 * factor), same_optimum(fitted)))


def _candidates(landscape: Landscape, best: Local, factor: float) -> np.ndarray:
    """Those of the fit's good points from which no straight line leads to `best` without a rise."""
    points = good_points(landscape, best, factor)
    steps = points - best.x
    is_close = np.einsum("pi,ij,pj->p", steps, factor * best.curvature, steps) <= _CLOSE**2
    is_close &= (abs(steps) <= landscape.resolution(best.x) / 4).all(axis=1)
    points = _spread_out(landscape, points[~is_close], best.x, 2 * _SEARCHES)
    if not len(points):
        return points
    lines = best.x + np.append(_SHARES_ON_LINE, 1)[:, None, None] * (points - best.x)
    values = np.array([landscape.values(row) for row in lines])
    # Seen from `best`, a ridge is a point that is higher than one further on.
    lowest_beyond = np.minimum.accumulate(values[::-1])[::-1]
    return points[(values > np.maximum(lowest_beyond, best.value) + 0.1 / factor).any(axis=0)]


def _spread_out(landscape: Landscape, points: np.ndarray, taken: np.ndarray, most: int) -> np.ndarray:
    """So many of `points`, each as far as can be from `taken` and from those before it."""
    size, chosen = landscape.resolution(taken), list[int]()
    distances = abs((points - taken) / size).max(axis=1, initial=0)
    while len(chosen) < most and distances.max(initial=0) > 1e-3:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, abs((points - points[chosen[-1]]) / size).max(axis=1))
    return points[chosen]


def _fresh_starts(landscape: Landscape) -> np.ndarray:
    """A Latin hypercube from the start distribution."""
    quantiles, random = landscape.space.quantiles, np.random.default_rng(0)
    cells, grid = np.arange(_FRESH_SEARCHES) + 0.5, np.linspace(0, 1, quantiles.shape[1])
    return np.array(
        [np.interp(random.permutation(cells) / _FRESH_SEARCHES, grid, row) for row in quantiles]
    ).T


def _descended(searches: Searches, starts: list[np.ndarray], stops: Callable[[], bool]) -> list[Local]:
    bottoms = []

    def descend(x: np.ndarray) -> ProblemTraits:
        bottoms.append((yield SearchRequest([x])).local)

    searches.work(map(descend, starts), stops)
    return sorted(bottoms, key=lambda point: point.value)


def _errors(landscape: Landscape, point: Local, factor: float) -> np.ndarray:
    """Standard errors, which a flat direction leaves at the size of its parameters."""
    return np.sqrt(np.diag(covariance_within(factor * point.curvature, landscape.space.size)))


def _without_repeats(landscape: Landscape, best: Local, points: list[Local], factor: float) -> list[Local]:
    kept = [best]
    for point in points:
        near = 0.05 * _errors(landscape, point, factor)
        if all((abs(point.x - other.x) > near).any() for other in kept):
            kept.append(point)
    return kept[1:]


def _parted_from(
    landscape: Landscape,
    searches: Searches,
    bottom: Local,
    others: list[Valley],
    factor: float,
    stops: Callable[[], bool],
) -> list[Valley]:
    """Those `others` that a ridge parts from `bottom`, the lowest first. Each keeps its first ridge."""
    parted = []

    def cross(other: Valley) -> ProblemTraits:
        ends = bottom, other.bottom
        errors = np.minimum(*(_errors(landscape, end, factor) for end in ends))
        highest = max(end.value for end in ends) + _LEAST_BARRIER / (2 * factor)
        units = np.maximum(abs(bottom.x - other.bottom.x), errors)
        if ridge := (yield from barrier_between(*ends, highest, units)):
            parted.append(other._replace(ridge=ridge.top.value) if math.isnan(other.ridge) else other)

    searches.work(map(cross, others), stops)
    return sorted(parted, key=lambda valley: valley.bottom.value)
