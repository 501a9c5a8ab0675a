"""What lies between two good points: a path along one valley, or a ridge.

The functions are parts of a `Task`. A straight line leaves a valley that is curved, so each point between the
two holds one parameter and fits the others again.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.landscape import Local
from jaxfit.analysis.searches import Optimum, SearchRequest

_POINTS, _REFINEMENTS = 10, 4  # across a ridge, and the halvings of the steps beside its top
_SHORTEST = 1 / 12  # a stretch of a path, in the units of the caller
_MOST_STRETCHES = 48


class Ridge(NamedTuple):
    held: int  # the position of the parameter
    points: list[Local]  # in order across it; the value is infinite where the model fails

    @property
    def top(self) -> Local:
        return max(self.points, key=lambda point: point.value)


def _held_at(position: float, index: int, *starts: np.ndarray) -> SearchRequest:
    return SearchRequest([np.where(np.arange(len(x)) == index, position, x) for x in starts], index)


def _lower(*points: Local) -> Local:
    return min(points, key=lambda point: point.value)


def _climb(start: Local, goal: Local, index: int) -> Generator[SearchRequest, Optimum, list[Local]]:
    """Follows the valley of `start` towards `goal`, each search from the end of the one before."""
    points, before, last = [], start.x, start.x
    for line in np.linspace(start.x, goal.x, _POINTS + 2)[1:-1]:
        wish = _held_at(line[index], index, last, 2 * last - before, line)
        found = (yield wish).local
        points.append(found if np.isfinite(found.value) else found._replace(x=wish.candidates[0]))
        before, last = last, points[-1].x
    return points


def ridge_between(first: Local, second: Local, index: int) -> Generator[SearchRequest, Optimum, Ridge]:
    """The profile of one parameter between the two. It is climbed from both sides, and the lower counts."""
    forth = yield from _climb(first, second, index)
    back = yield from _climb(second, first, index)
    points = [first, *(_lower(*pair) for pair in zip(forth, back[::-1], strict=True)), second]
    for _ in range(_REFINEMENTS):
        top = 1 + int(np.argmax([point.value for point in points[1:-1]]))
        if np.isinf(points[top].value):
            break
        for place in (top + 1, top):
            left, right = points[place - 1].x, points[place].x
            middle = (left + right) / 2
            from_left = (yield _held_at(middle[index], index, left, middle)).local
            from_right = (yield _held_at(middle[index], index, right)).local
            found = _lower(from_left, from_right)
            points.insert(place, found if np.isfinite(found.value) else found._replace(x=middle))
    return Ridge(index, points[1:-1])


def barrier_between(
    first: Local, second: Local, highest: float, units: np.ndarray
) -> Generator[SearchRequest, Optimum, Ridge | None]:
    """A ridge above the value `highest` that parts the two, or None if a path stays below that.

    The longest stretch of the path is halved again and again, as measured in `units` of each parameter.
    """
    path = [first, second]
    for _ in range(_MOST_STRETCHES):
        lengths = abs(np.diff([point.x for point in path], axis=0)) / units
        stretch, index = map(int, np.unravel_index(lengths.argmax(), lengths.shape))
        if lengths.max() <= _SHORTEST:
            break
        left, right = path[stretch : stretch + 2]
        middle = (left.x + right.x) / 2
        found = (yield _held_at(middle[index], index, middle, left.x, right.x)).local
        between = [found]
        if found.value > highest:  # or the search has missed the valley
            ridge = yield from ridge_between(left, right, index)
            if ridge.top.value > highest:
                return ridge
            between = ridge.points
        path[stretch + 1 : stretch + 1] = between
    return None
