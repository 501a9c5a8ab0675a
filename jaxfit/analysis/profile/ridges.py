"""Finds what lies between two good points: a path along one valley, or a ridge.

A straight line would leave a valley that is curved. So each point between the two holds one parameter, and
fits the others again. The functions are search tasks, as `jaxfit.analysis.searches` describes them.
"""

import numpy as np

from jaxfit.analysis.landscape import FitPoint, highest, lowest
from jaxfit.analysis.searches import SearchTask, pinned_at

_RIDGE_POINTS = 10
_REFINEMENTS = 4  # how often the steps on both sides of a ridge's top are halved
_SHORT_SEGMENT = 1 / 12  # a segment of a path is not halved if it is shorter than this, in `units`
_MAX_BISECTIONS = 48


def _follow_valley(start: FitPoint, goal: FitPoint, index: int) -> SearchTask[list[FitPoint]]:
    """Follow the valley of `start` towards `goal`. Each search begins at the end of the one before."""
    points, previous, last = [], start.x, start.x
    for on_line in np.linspace(start.x, goal.x, _RIDGE_POINTS + 2)[1:-1]:
        request = pinned_at(on_line[index], index, last, 2 * last - previous, on_line)
        point, _ = yield request
        points.append(point if np.isfinite(point.value) else point._replace(x=request.candidates[0]))
        previous, last = last, points[-1].x
    return points


def ridge_between(first: FitPoint, second: FitPoint, index: int) -> SearchTask[list[FitPoint]]:
    """Return the points of one parameter's profile between two points, in order.

    The profile is followed from both sides, and at each position the lower result counts. Then points are
    added around its top. A value is infinite where the model fails.
    """
    forth = yield from _follow_valley(first, second, index)
    back = yield from _follow_valley(second, first, index)
    points = [first, *map(lowest, zip(forth, back[::-1], strict=True)), second]
    for _ in range(_REFINEMENTS):
        top = 1 + int(np.argmax([point.value for point in points[1:-1]]))
        if np.isinf(points[top].value):
            break
        for position in (top + 1, top):
            left, right = points[position - 1].x, points[position].x
            middle = (left + right) / 2
            from_left, _ = yield pinned_at(middle[index], index, left, middle)
            from_right, _ = yield pinned_at(middle[index], index, right)
            point = lowest([from_left, from_right])
            points.insert(position, point if np.isfinite(point.value) else point._replace(x=middle))
    return points[1:-1]


def barrier_between(
    first: FitPoint, second: FitPoint, max_value: float, units: np.ndarray
) -> SearchTask[FitPoint | None]:
    """Return the top of a ridge above `max_value` between two points, or None if a path stays below it.

    The longest segment of the path is halved again and again, as measured in `units` of each parameter.
    """
    path = [first, second]
    for _ in range(_MAX_BISECTIONS):
        lengths = abs(np.diff([point.x for point in path], axis=0)) / units
        if lengths.max() <= _SHORT_SEGMENT:
            break
        segment, index = map(int, np.unravel_index(lengths.argmax(), lengths.shape))
        left, right = path[segment : segment + 2]
        middle = (left.x + right.x) / 2
        point, _ = yield pinned_at(middle[index], index, middle, left.x, right.x)
        between = [point]
        if point.value > max_value:  # this is a ridge, or the search has missed the valley
            between = yield from ridge_between(left, right, index)
            if highest(between).value > max_value:
                return highest(between)
        path[segment + 1 : segment + 1] = between
    return None
