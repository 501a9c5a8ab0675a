"""Follows one parameter's profile in one direction, until it crosses the threshold or meets its bound.

The height of a point is the square root of its rise of -2 log L above the optimum. A profile is nearly a
parabola, so its height is nearly a straight line, which makes steps easy to choose.

A search that misses its optimum makes a profile too steep, and so the interval too narrow. Therefore every
search begins at the last point below the threshold, and a point above the threshold counts only once the step
to it is short. A branch stays in the valley in which it began.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.covariance import covariance_within
from jaxfit.analysis.landscape import FitPoint, Landscape
from jaxfit.analysis.searches import SearchRequest, SearchTask, pinned_at, search_with_retries

ENDINGS = ("unfinished", "crossed", "bound", "failed", "unconverged")  # archives store an index into this
HEIGHT_MARGIN = 0.02  # by which a point is clearly below the threshold, or clearly above it
_HEIGHT_ACCURACY = 1e-3  # at a crossing
_POINTS_TO_THRESHOLD = 8  # on a straight profile
_MIN_STEP = 1e-4  # as a share of the distance that the branch has covered
_MAX_STEPS = 250
# Without a bound, a branch ends after this multiple of its parameter's size or, on log scale, these decades.
_MAX_SIZES, _MAX_DECADES = 1e4, 15


class Baseline(NamedTuple):
    """The optimum from which all branches measure their heights, and the height at which they end."""

    landscape: Landscape
    optimum: FitPoint
    factor: float  # turns a value into the negative log-likelihood
    threshold: float

    def height(self, point: FitPoint) -> float:
        return math.sqrt(2 * self.factor * max(point.value - self.optimum.value, 0))

    def value_at(self, height: float) -> float:
        return self.optimum.value + height**2 / (2 * self.factor)

    def is_clearly_below(self, point: FitPoint) -> bool:
        return self.height(point) < self.threshold - HEIGHT_MARGIN


class Branch:
    """One side of one parameter's profile. `walk` is the search task that computes it.

    Args:
        baseline: What heights are measured from.
        index: The position of the profiled parameter in `x`.
        direction: -1 to go down, and 1 to go up.
        start: The first point. If its curvature is not known, it is first fitted again.
        limit: The position at which the branch ends at the latest. By default, the parameter's bound.

    Attributes:
        ending: `crossed` at the threshold; `bound` at its limit; `failed` where the model has no value
            further on; `unconverged` if the search at the crossing did not converge; or `unfinished`.
        inner: The farthest point below the threshold, or at it.
        end: The position of the crossing.
        points: The ends of all its searches.
    """

    def __init__(
        self, baseline: Baseline, index: int, direction: int, start: FitPoint, limit: float | None = None
    ) -> None:
        self._baseline, self.index, self.direction, self.origin = baseline, index, direction, start.x[index]
        self.inner, self.end, self.ending, self.points = start, math.nan, "unfinished", list[FitPoint]()
        self._previous: FitPoint | None = None  # the point that was `inner` before
        self._outer: FitPoint | None = None  # the nearest point above the threshold
        self._low_surprises = 0  # successive points that lay far below the straight line to `_outer`
        self._has_converged = True  # in the last search
        self._height_per_step = baseline.threshold / _POINTS_TO_THRESHOLD

        landscape, centre = baseline.landscape, baseline.optimum.x[index]
        parameter, size = landscape.parameters[landscape.names[index]], landscape.space.size[index]
        is_log = parameter.scale == "log"
        bound = parameter.upper if direction > 0 else parameter.lower
        is_bounded = math.isfinite(bound) and not (is_log and bound == 0)
        farthest = (landscape.space.upper if direction > 0 else landscape.space.lower)[index]
        if not is_bounded:
            max_distance = _MAX_DECADES if is_log else _MAX_SIZES * max(size, abs(centre))
            farthest = centre + direction * min(max_distance, abs(farthest - centre))
        self._limit = farthest if limit is None else limit
        self._max_step = max(size, abs(farthest - centre)) / 16 if is_bounded or is_log else math.inf

    def as_row(self) -> np.ndarray:
        """Return all that it takes to continue the branch, except for its `points`."""
        state = self.index, self.direction, self.origin, self._limit, ENDINGS.index(self.ending), self.end
        return np.r_[state, self.inner.value, self.inner.x, self.inner.gradient]

    @classmethod
    def from_row(cls, baseline: Baseline, row: np.ndarray) -> "Branch":
        index, direction, origin, limit, ending, end, value, *vectors = row.tolist()
        x, gradient = np.reshape(vectors, (2, -1))
        branch = cls(baseline, int(index), int(direction), FitPoint(x, value, gradient), limit)
        branch.origin, branch.ending, branch.end = origin, ENDINGS[int(ending)], end
        return branch

    @property
    def reach(self) -> float:
        """The position up to which the profile is known to stay below the threshold."""
        return self.end if self.ending == "crossed" else self.inner.x[self.index]

    def distance(self, point: FitPoint) -> float:
        """Return how far along the branch a point lies."""
        return self.direction * (point.x[self.index] - self.origin)

    def walk(self) -> SearchTask[None]:
        """Step outwards until the branch has an `ending`.

        A point below the threshold becomes `inner`, and one above it `_outer`. While there is an `_outer`,
        the steps close in on the crossing between the two.
        """
        height, threshold = self._baseline.height, self._baseline.threshold
        if not self.inner.curvature.size:
            self.inner = yield from self._search(SearchRequest([self.inner.x], self.index))
        step = self._height_per_step * math.sqrt(self._covariance()[self.index, self.index])
        for _ in range(_MAX_STEPS):
            if self.direction * (self._limit - self.inner.x[self.index]) <= 0:
                self.ending = "bound"
                return
            point = yield from self._take_step(step)
            if abs(height(point) - threshold) <= _HEIGHT_ACCURACY:
                ending = "crossed" if self._has_converged else "unconverged"
                self._cross_at(point)
                # One more point tells a crossing from a plateau just below the threshold. If that point is
                # clearly lower, it lies in another valley, which will get branches of its own.
                step_beyond = max(self.distance(self.inner) / _POINTS_TO_THRESHOLD, self._min_step)
                point = yield from self._search(self._request(step_beyond))
                if not threshold - HEIGHT_MARGIN <= height(point) < threshold - _HEIGHT_ACCURACY:
                    self.ending = ending
                    return
                self._outer = None
            if height(point) < threshold:
                self._advance_to(point)
            elif step <= self._min_step:  # the profile jumps across the threshold
                self.end = self.inner.x[self.index]
                self.ending = "crossed" if self._has_converged else "unconverged"
                if point.value == math.inf:
                    self.ending = "failed"
                return
            else:
                self._outer, self._low_surprises = point, min(self._low_surprises, 1)
            step = self._next_step()

    def _take_step(self, step: float) -> SearchTask[FitPoint]:
        """Return the next point or, if the step has jumped over a ridge, a point on that ridge."""
        baseline = self._baseline
        point = yield from self._search(self._request(step))
        if baseline.height(point) < baseline.height(self.inner) - HEIGHT_MARGIN:
            halfway = yield from self._search(self._request(self._gap_to(point) / 2))
            if baseline.height(halfway) > baseline.threshold:
                return halfway
        return point

    @property
    def _min_step(self) -> float:
        resolution = self._baseline.landscape.resolution(self.inner.x)[self.index]
        return max(_MIN_STEP * self.distance(self.inner), 1e-11 * resolution)

    def _gap_to(self, point: FitPoint) -> float:
        return abs(self.distance(point) - self.distance(self.inner))

    def _covariance(self) -> np.ndarray:
        baseline = self._baseline
        return covariance_within(baseline.factor * self.inner.curvature, baseline.landscape.space.size)

    def _search(self, request: SearchRequest) -> SearchTask[FitPoint]:
        # Clearly below the threshold, a search that has not converged cannot make the interval too narrow.
        good_enough = self._baseline.value_at(self._baseline.threshold - HEIGHT_MARGIN)
        point, self._has_converged = yield from search_with_retries(request, good_enough)
        if math.isfinite(point.value):
            self.points.append(point.without_curvature())  # curvatures would fill the memory
        return point

    def _request(self, step: float) -> SearchRequest:
        """Ask for a search one step on. Its starts guess how the other parameters follow the profiled one."""
        x, index = self.inner.x, self.index
        position = x[index] + self.direction * min(step, self._max_step)
        if self.direction * (position - self._limit) > 0:
            position = self._limit
        tangents = [self._covariance()[index]]
        if self._previous:
            tangents.append(x - self._previous.x)
        starts = [
            x + share * (position - x[index]) * tangent / tangent[index]
            for tangent in tangents
            if tangent[index]
            for share in (1, 0.5)
        ]
        return pinned_at(position, index, x, *starts)

    def _advance_to(self, point: FitPoint) -> None:
        """Make the point `inner`, and note whether it casts doubt on `_outer`."""
        if self._outer and self.distance(point) >= self.distance(self._outer) - 1e-3 * self._min_step:
            self._outer, self._low_surprises = None, 0  # the search at `_outer` had missed its optimum
        if self._outer:
            height = self._baseline.height
            share = (self.distance(point) - self.distance(self.inner)) / self._gap_to(self._outer)
            expected_climb = share * (height(self._outer) - height(self.inner))
            is_surprise = height(point) - height(self.inner) < expected_climb / 2
            self._low_surprises = self._low_surprises + 1 if is_surprise else 0
        self._previous, self.inner = self.inner, point

    def _next_step(self) -> float:
        """Return the step that should climb `_height_per_step`, or up to the threshold if that is less."""
        height = self._baseline.height
        climb = min(self._height_per_step, self._baseline.threshold - height(self.inner))
        if self._outer:
            share = climb / (height(self._outer) - height(self.inner))
            if self._low_surprises > 2:
                min_share = 1.0  # `_outer` is in doubt, so its search is repeated from close by
            elif self._low_surprises or share == 0:
                min_share = 0.5  # interpolation is of no use, so the gap is halved
            else:
                min_share = 0.02
            return max(share, min_share) * self._gap_to(self._outer)
        assert self._previous  # without an `_outer`, the last step has advanced
        last_climb = height(self.inner) - height(self._previous)
        return self._gap_to(self._previous) * (min(climb / last_climb, 3) if last_climb > 0 else 3)

    def _cross_at(self, point: FitPoint) -> None:
        """Interpolate the crossing from a point that is nearly on the threshold."""
        height, position = self._baseline.height, point.x[self.index]
        shortfall = self._baseline.threshold - height(point)
        # The crossing lies no further back than `inner`, and at most half a step ahead.
        least_climb = -shortfall if shortfall < 0 else 2 * _HEIGHT_ACCURACY
        climb = max(height(point) - height(self.inner), least_climb)
        self.end = position + (position - self.inner.x[self.index]) * shortfall / climb
        self._previous, self.inner = self.inner, point
