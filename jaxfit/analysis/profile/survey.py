"""The branches of all profiles, and the pieces of each parameter's interval that they cover.

Two branches begin at each distinct optimum, and at any other good point that lies outside the pieces so far.
Between two pieces, the ridge is computed.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.landscape import Landscape, Local
from jaxfit.analysis.likelihood import Likelihood
from jaxfit.analysis.noise_checks import least_squares
from jaxfit.analysis.profile.branch import CLEARLY, Branch, Ground
from jaxfit.analysis.profile.optima import THOROUGH, Valley, distinct_valleys, good_points
from jaxfit.analysis.profile.ridges import Ridge, ridge_between
from jaxfit.analysis.searches import ProblemTraits, Searches
from jaxfit.analysis.watch import Watch

_BEGIN_AGAIN = 0.05  # a gain of the negative log-likelihood
_MOST_BEGINNINGS, _MOST_ROUNDS = 8, 12
_MARGIN = 1e-3  # about a piece, as a share of its width
_NONE = np.zeros(0)


class Piece(NamedTuple):
    """A stretch on which a profile stays below the threshold, by the branches that end it."""

    lower: Branch
    upper: Branch


class Progress(NamedTuple):
    """What a survey that was stopped needs to go on. Points are on the parameters' own scales."""

    optimum: np.ndarray
    valleys: np.ndarray  # rows of the value, the ridge's value and the point
    branches: np.ndarray  # rows as in `Branch.as_row`
    points: np.ndarray  # rows of the number of the branch, the value and the point


class Survey:
    def __init__(
        self, landscape: Landscape, likelihood: Likelihood, level: float, indices: list[int], watch: Watch
    ) -> None:
        self._landscape, self._likelihood, self._level, self._watch = landscape, likelihood, level, watch
        self.indices, self._searches = indices, Searches(landscape, 2 * len(indices))
        self.fit_value = float(landscape.values(landscape.best[None])[0])
        self.branches, self._ridges = list[Branch](), dict[tuple[Branch, Branch], Ridge]()
        self.valleys = [Valley(self._searches.descend(landscape.best))]
        self.ground = self._ground_at(self.valleys[0].bottom)
        known = good_points(landscape, self.ground.optimum, self.ground.factor)
        values = landscape.values(known).tolist()
        self._known = [Local(x, value, 0 * x, _NONE) for x, value in zip(known, values, strict=True)]

    def _ground_at(self, optimum: Local) -> Ground:
        factor = self._likelihood.factor_at(least_squares(self._landscape, optimum))
        self._searches.aim_at(factor * optimum.value)
        return Ground(self._landscape, optimum, factor, self._likelihood.quantile(self._level))

    def begin(self) -> None:
        ground = self.ground
        self.valleys = distinct_valleys(
            self._landscape, self._searches, ground.optimum, ground.factor, THOROUGH, self._stops
        )
        self._begin_at_lowest()

    def _begin_at_lowest(self) -> None:
        if (lowest := self.lowest) is not self.ground.optimum:
            self._known = self._witnesses()
            self.ground = self._ground_at(self._searches.descend(lowest.x))
        ground = self.ground
        # The first valley may have led on to the lowest point without being its own.
        others = [valley.bottom for valley in self.valleys] if self.valleys[1:] else []
        bottoms = [
            bottom
            for bottom in others
            if ground.height(bottom) < ground.threshold - CLEARLY and bottom is not lowest
        ]
        self._ridges = {}
        self.branches = [
            Branch(ground, index, side, start)
            for start in (ground.optimum, *bottoms)
            for index in self.indices
            for side in (-1, 1)
        ]

    def progress(self) -> Progress:
        valleys = [np.r_[valley.bottom.value, valley.ridge, valley.bottom.x] for valley in self.valleys]
        points = [
            np.r_[number, point.value, point.x]
            for number, branch in enumerate(self.branches)
            for point in branch.points
        ]
        branches = [branch.as_row() for branch in self.branches]
        return Progress(self.ground.optimum.x, *map(np.array, (valleys, branches, points)))

    def go_on_from(self, progress: Progress) -> bool:
        """False, with nothing changed, if it has no points yet or they have other values now."""
        if not len(progress.points):
            return False
        stored, now = progress.points[:64, 1], self._landscape.values(progress.points[:64, 2:])
        if not np.allclose(stored, now, rtol=1e-6, atol=1e-3 / self.ground.factor):
            return False
        self.ground = self._ground_at(self._searches.descend(progress.optimum))
        self.valleys = [
            Valley(Local(row[2:], row[0], 0 * row[2:], _NONE), row[1]) for row in progress.valleys
        ]
        self.branches = [Branch.from_row(self.ground, row) for row in progress.branches]
        for row in progress.points:
            self.branches[int(row[0])].points.append(Local(row[2:], row[1], 0 * row[2:], _NONE))
        return True

    def _witnesses(self) -> list[Local]:
        """Every point whose value is known."""
        searched = [branch.points for branch in self.branches]
        searched += [ridge.points for ridge in self._ridges.values()]
        bottoms = (valley.bottom for valley in self.valleys)
        return [self.ground.optimum, *bottoms, *self._known, *itertools.chain.from_iterable(searched)]

    @property
    def lowest(self) -> Local:
        return min(self._witnesses(), key=lambda point: point.value)

    @property
    def _has_gained(self) -> bool:
        return self.ground.factor * (self.ground.optimum.value - self.lowest.value) > _BEGIN_AGAIN

    def _stops(self) -> bool:
        ended = sum(branch.ending != "unfinished" for branch in self.branches)
        return self._watch.stops(ended / max(len(self.branches), 1), self._landscape)

    def complete(self) -> None:
        for _ in range(_MOST_BEGINNINGS - 1):
            self._walk(lambda: self._stops() or self._has_gained)
            if self._watch.reason or not self._has_gained:
                return
            self._begin_at_lowest()
        self._walk(self._stops)

    def _walk(self, stops: Callable[[], bool]) -> None:
        """Branches that are added at the last stay unfinished, as does the end that they refute."""
        going = [branch for branch in self.branches if branch.ending == "unfinished"]
        for _ in range(_MOST_ROUNDS):
            tasks = [branch.walk() for branch in going] or self._climbs()
            has_ended = self._searches.work(tasks, stops)
            going = self._branches_from_witnesses()
            self.branches += going
            if not has_ended or not (tasks or going):
                return

    def _climbs(self) -> list[ProblemTraits]:
        def climb(below: Branch, above: Branch) -> ProblemTraits:
            self._ridges[below, above] = yield from ridge_between(below.inner, above.inner, below.index)

        return [
            climb(first.upper, second.lower)
            for index in self.indices
            for first, second in itertools.pairwise(self.pieces(index))
            if self.ridge_after(first, second) is None
        ]

    def ridge_after(self, first: Piece, second: Piece) -> Ridge | None:
        return self._ridges.get((first.upper, second.lower))

    def _pairs(self, index: int) -> list[Piece]:
        pairs = map(Piece, self.branches[::2], self.branches[1::2])
        return [pair for pair in pairs if pair.lower.index == index]

    def pieces(self, index: int) -> list[Piece]:
        """From below. Two are one if they overlap, or if the ridge between them is not clearly higher."""
        pieces, highest = list[Piece](), self.ground.value_at(self.ground.threshold + CLEARLY)
        for pair in sorted(self._pairs(index), key=lambda pair: pair.lower.reach):
            ridge = self.ridge_after(pieces[-1], pair) if pieces else None
            is_apart = not pieces or pair.lower.reach > pieces[-1].upper.reach
            if is_apart and not (ridge and ridge.top.value <= highest):
                pieces.append(pair)
            elif pair.upper.reach > pieces[-1].upper.reach:
                pieces[-1] = Piece(pieces[-1].lower, pair.upper)
        return pieces

    def _branches_from_witnesses(self) -> list[Branch]:
        """Two for each stretch outside the pieces that has a good point, from the fit or any profile."""
        ground, added = self.ground, list[Branch]()
        good = [point for point in self._witnesses() if ground.height(point) < ground.threshold - CLEARLY]
        good.sort(key=lambda point: point.value)
        for index in self.indices:
            positions = np.array([point.x[index] for point in good])
            for below, above in itertools.pairwise([None, *self.pieces(index), None]):
                lower = below.upper.reach + _margin(below) if below else -math.inf
                upper = above.lower.reach - _margin(above) if above else math.inf
                if not (outside := np.flatnonzero((lower < positions) & (positions < upper))).size:
                    continue
                # Between two pieces the lowest point is taken, and beyond them the farthest.
                outward = bool(below) - bool(above)
                start = good[outside[np.argmax(outward * positions[outside])]]._replace(curvature=_NONE)
                added.append(Branch(ground, index, -1, start, below.upper.reach if below else None))
                added.append(Branch(ground, index, 1, start, above.lower.reach if above else None))
        return added

    def curve(self, index: int) -> list[Local]:
        """The points of the profile, in order. Where two valleys overlap, they are those of the lower."""
        ground, pieces = self.ground, self.pieces(index)

        def position(point: Local) -> float:
            return point.x[index]

        def is_missed(point: Local) -> bool:
            """It is high where the profile is known to be low."""
            is_inside = any(piece.lower.reach < position(point) < piece.upper.reach for piece in pieces)
            return is_inside and ground.height(point) > ground.threshold + CLEARLY

        bottoms = [ground.optimum, *(valley.bottom for valley in self.valleys)]
        sheets = []
        for pair in self._pairs(index):
            origins = [bottom for bottom in bottoms if position(bottom) == pair.lower.origin]
            sheets.append([*origins[:1], *pair.lower.points, *pair.upper.points])
        sheets += [ridge.points for ridge in self._ridges.values() if ridge.held == index]
        sheets = [
            sorted(
                (point for point in sheet if point.value < math.inf and not is_missed(point)), key=position
            )
            for sheet in sheets
        ]
        points = sorted(itertools.chain.from_iterable(sheets), key=position) or [ground.optimum]
        positions, heights = np.array([(position(point), ground.height(point)) for point in points]).T
        envelope = heights
        for sheet in filter(None, sheets):
            known = list(map(position, sheet)), list(map(ground.height, sheet))
            envelope = np.minimum(envelope, np.interp(positions, *known, left=np.inf, right=np.inf))
        return list(itertools.compress(points, heights <= 1.05 * envelope + CLEARLY))


def _margin(piece: Piece) -> float:
    return _MARGIN * (piece.upper.reach - piece.lower.reach)
