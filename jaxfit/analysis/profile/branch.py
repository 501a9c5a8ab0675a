"""One parameter's profile in one direction, up to where it crosses the threshold or meets its bound.

Heights are roots of twice the rise of the negative log-likelihood, in which a profile is nearly straight. A
search that misses its optimum makes a profile too steep. So every search begins at the last point below the
threshold, and a point above it counts only once the way there is close to known. A branch stays in the valley
in which it began.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.covariance import covariance_within
from jaxfit.analysis.landscape import Landscape, Local
from jaxfit.analysis.searches import Optimum, ProblemTraits, SearchRequest, persistently

ENDINGS = ("unfinished", "crossed", "bound", "failed", "unconverged")  # archives hold their positions
CLEARLY = 0.02  # a height by which a point is clearly below the threshold, or above it
_POINTS = 8  # up to the threshold, on a straight profile
_ACCURACY = 1e-3  # of the height at a crossing
_NARROWEST = 1e-4  # a gap, as a share of the way so far
_MOST_SEARCHES = 250
_FARTHEST, _MOST_DECADES = 1e4, 15  # without a bound: in sizes of the parameter, and on log scale


class Ground(NamedTuple):
    """What all branches share."""

    landscape: Landscape
    optimum: Local
    factor: float  # from the value to the negative log-likelihood
    threshold: float  # a height

    def height(self, point: Local) -> float:
        return math.sqrt(2 * self.factor * max(point.value - self.optimum.value, 0))

    def value_at(self, height: float) -> float:
        return self.optimum.value + height**2 / (2 * self.factor)


class Branch:
    """
    Attributes:
        ending: `crossed`; `bound` at its limit; `failed` where the model has no value further on;
            `unconverged` if the search at the crossing did not converge; or `unfinished`.
        inner: The farthest point below the threshold, or at it.
        end: The position of the crossing.
        points: All that its searches have found.
    """

    def __init__(
        self, ground: Ground, index: int, direction: int, start: Local, until: float | None = None
    ) -> None:
        """It goes no further than `until`. A `start` without a curvature is first fitted again."""
        self._ground, self.index, self.direction, self.origin = ground, index, direction, start.x[index]
        self.inner, self.end, self.ending, self.points = start, math.nan, "unfinished", list[Local]()
        self._before: Local | None = None
        self._outer: Local | None = None  # the nearest point above the threshold
        self._misled = 0  # points in a row that were much lower than `_outer` led us to expect
        landscape, origin = ground.landscape, ground.optimum.x[index]
        own, size = landscape.parameters[landscape.names[index]], landscape.space.size[index]
        is_bounded = (
            own.upper < math.inf if direction > 0 else own.lower > (0 if own.scale == "log" else -math.inf)
        )
        reach = _MOST_DECADES if own.scale == "log" else _FARTHEST * max(size, abs(origin))
        bound = (landscape.space.upper if direction > 0 else landscape.space.lower)[index]
        farthest = bound if is_bounded else origin + direction * min(reach, abs(bound - origin))
        self._limit = farthest if until is None else until
        self._longest = (
            max(size, abs(farthest - origin)) / 16 if is_bounded or own.scale == "log" else math.inf
        )
        self._rise = ground.threshold / _POINTS

    def as_row(self) -> np.ndarray:
        """All that it takes to go on, but for the points."""
        state = self.index, self.direction, self.origin, self._limit, ENDINGS.index(self.ending), self.end
        return np.r_[state, self.inner.value, self.inner.x, self.inner.gradient]

    @classmethod
    def from_row(cls, ground: Ground, row: np.ndarray) -> "Branch":
        index, direction, origin, limit, ending, end, value = row[:7].tolist()
        x, gradient = np.split(row[7:], 2)
        branch = cls(ground, int(index), int(direction), Local(x, value, gradient, np.zeros(0)), limit)
        branch.origin, branch.ending, branch.end = origin, ENDINGS[int(ending)], end
        return branch

    @property
    def reach(self) -> float:
        """The position up to which the profile is known to stay below the threshold."""
        return self.end if self.ending == "crossed" else self.inner.x[self.index]

    def distance(self, point: Local) -> float:
        return self.direction * (point.x[self.index] - self.origin)

    def walk(self) -> ProblemTraits:
        ground = self._ground
        if not self.inner.curvature.size:
            self.inner = yield from self._search(SearchRequest([self.inner.x], self.index))
        step = self._rise * math.sqrt(self._covariance()[self.index, self.index])
        for _ in range(_MOST_SEARCHES):
            if self.direction * (self._limit - self.inner.x[self.index]) <= 0:
                self.ending = "bound"
                return
            found = yield from self._step(step)
            if abs(ground.height(found) - ground.threshold) <= _ACCURACY:
                ending = "crossed" if self._converged else "unconverged"
                self._cross_at(found)
                beyond = yield from self._search(self._wish(self._step_beyond()))
                # Where it is clearly lower again, a branch of its own will come back from there.
                if not ground.threshold - CLEARLY <= ground.height(beyond) < ground.threshold - _ACCURACY:
                    self.ending = ending
                    return
                found, self._outer = beyond, None
            was_short = step <= self._narrowest
            if ground.height(found) < ground.threshold:
                self._advance(found)
            elif was_short:  # it jumps
                self.end = self.inner.x[self.index]
                self.ending = "crossed" if self._converged else "unconverged"
                if found.value == math.inf:
                    self.ending = "failed"
                return
            else:
                self._outer, self._misled = found, min(self._misled, 1)
            step = self._next_step()

    def _step(self, step: float) -> Generator[SearchRequest, Optimum, Local]:
        """Where the profile has fallen, the step may have passed a ridge. Then that is what it finds."""
        ground = self._ground
        found = yield from self._search(self._wish(step))
        if ground.height(found) < ground.height(self.inner) - CLEARLY:
            halfway = yield from self._search(self._wish(self._gap(found) / 2))
            if ground.height(halfway) > ground.threshold:
                return halfway
        return found

    @property
    def _narrowest(self) -> float:
        resolution = self._ground.landscape.resolution(self.inner.x)[self.index]
        return max(_NARROWEST * self.distance(self.inner), 1e-11 * resolution)

    def _search(self, wish: SearchRequest) -> Generator[SearchRequest, Optimum, Local]:
        found, self._converged = yield from persistently(
            wish, self._ground.value_at(self._ground.threshold - CLEARLY)
        )
        if math.isfinite(found.value):
            self.points.append(found._replace(curvature=np.zeros(0)))
        return found

    def _covariance(self) -> np.ndarray:
        return covariance_within(
            self._ground.factor * self.inner.curvature, self._ground.landscape.space.size
        )

    def _wish(self, step: float) -> SearchRequest:
        x, index = self.inner.x, self.index
        position = x[index] + self.direction * min(step, self._longest)
        position = self._limit if self.direction * (position - self._limit) > 0 else position
        ways = [self._covariance()[index], *([x - self._before.x] if self._before else [])]
        moves = [
            share * (position - x[index]) * way / way[index]
            for way in ways
            if way[index]
            for share in (1, 0.5)
        ]
        return SearchRequest(
            [np.where(np.arange(len(x)) == index, position, x + move) for move in (0, *moves)], index
        )

    def _advance(self, found: Local) -> None:
        if self._outer and self.distance(found) >= self.distance(self._outer) - 1e-3 * self._narrowest:
            self._outer, self._misled = None, 0
        if self._outer:
            height = self._ground.height
            share = (self.distance(found) - self.distance(self.inner)) / self._gap(self._outer)
            expected = share * (height(self._outer) - height(self.inner))
            self._misled = self._misled + 1 if height(found) - height(self.inner) < expected / 2 else 0
        self._before, self.inner = self.inner, found

    def _gap(self, point: Local) -> float:
        return abs(self.distance(point) - self.distance(self.inner))

    def _next_step(self) -> float:
        height = self._ground.height
        wanted = min(self._rise, self._ground.threshold - height(self.inner))
        if self._outer:
            share = wanted / (height(self._outer) - height(self.inner))
            least = {0: 0.5 if share == 0 else 0.02, 1: 0.5, 2: 0.5}.get(self._misled, 1)
            return max(share, least) * self._gap(self._outer)
        assert self._before
        risen = height(self.inner) - height(self._before)
        return self._gap(self._before) * (min(wanted / risen, 3) if risen > 0 else 3)

    def _cross_at(self, found: Local) -> None:
        height, index = self._ground.height, self.index
        risen, lacking = height(found) - height(self.inner), self._ground.threshold - height(found)
        self.end = found.x[index] + (found.x[index] - self.inner.x[index]) * lacking / max(
            risen, 2 * _ACCURACY
        )
        self._before, self.inner = self.inner, found

    def _step_beyond(self) -> float:
        """It shows that the profile goes on rising."""
        return max(self.distance(self.inner) / _POINTS, self._narrowest)
