"""Finds the tolerances at which a value has *settled*: neither tighter ones nor another solver change it.

Tolerances are counted in *tightenings*, each of which divides `rtol` by 100.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.core.display import as_range
from jaxfit.core.topics import Caveat, Topic
from jaxfit.simulate.jobs import Tolerances

_RTOL_FACTOR, _ATOL_FACTOR, _MAX_STEPS_FACTOR = 1e-2, 1e-4, 4  # the factors of one tightening
LEAST_RTOL = 1e-14
_LOOSEST_IN_RANGE = 1.1e-8  # values at a looser rtol are left out of the range of an unsettled value
_PARTIAL_TIGHTENING = 0.3  # is tried if the simulation fails after a whole tightening
# A *move* is the change of a value between two tolerances. It is harmless if it is within the share `_DIGITS`
# of the value. It is also harmless if it is below `_HARMLESS`, which is far below any statistical threshold,
# and within `_SHARE` of either the value or the effect that the parameters have on the value.
_SHARE, _HARMLESS, _DIGITS = 1e-5, 1e-3, 1e-6
_CONVERGING = 1e-2  # a value converges if its last move is at most this share of its largest
NUDGE = 0.1  # the relative change of the parameters with which their effect on the value is measured


class Accuracy(NamedTuple):
    """A change of a problem's tolerances. They are arguments of its programs, so nothing is recompiled."""

    tightenings: float = 0
    other_method: bool = False  # whether a second solver takes the place of the usual one
    refines: bool = True  # whether a simulation may lower its first guess of `atol`

    def of(self, tolerances: Tolerances) -> Tolerances:
        """Return the changed tolerances."""
        factor = _RTOL_FACTOR**self.tightenings
        changes = {
            "rtol": max(factor * tolerances.rtol, LEAST_RTOL),
            "atol": _ATOL_FACTOR**self.tightenings * tolerances.atol,
            "loose_rtol": factor * tolerances.loose_rtol,
            "max_steps": min(_MAX_STEPS_FACTOR**self.tightenings * int(tolerances.max_steps), 2**30),
            "max_restarts": tolerances.max_restarts if self.refines else 0,
            "deepens": self.tightenings > 0,
            "other_method": self.other_method,
        }
        # Keep the dtypes, for which the programs have been compiled.
        dtypes = {name: np.asarray(getattr(tolerances, name)).dtype for name in changes}
        return tolerances._replace(**{name: np.asarray(new, dtypes[name]) for name, new in changes.items()})

    def applied_to(self, data: Any) -> Any:
        """Return the data of any objective, with the tolerances of each of its models changed."""
        return data if self == Accuracy() else with_tolerances(data, self.of)


def with_tolerances(data: Any, change: Callable[[Tolerances], Tolerances]) -> Any:
    """Apply `change` to each `Tolerances` in the data of an objective."""
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, Tolerances) else node,
        data,
        is_leaf=lambda node: isinstance(node, Tolerances),
    )


class Verdict(NamedTuple):
    """The result of `settle`.

    Attributes:
        tightenings: The number of tightenings that the value needs.
        value: The value at those tolerances, or the upper end of its range if it does not settle.
        value_range: The least and the greatest value, if no tolerance settles it.
        is_cut_short: Whether the time has run out before the tightest tolerances were tried.
    """

    tightenings: int
    value: float
    value_range: tuple[float, float] | None = None
    is_cut_short: bool = False

    def caveat(self, what: str) -> Caveat:
        """Return the warning for a value that does not settle, or that has needed tighter tolerances."""
        if not self.value_range:
            factor = _RTOL_FACTOR**-self.tightenings
            text = f"{what} moved at tighter tolerances, so jaxfit has made them {factor:.0f} times as tight"
            return Caveat(Topic.TOLERANCES_TIGHTENED, text)
        if self.is_cut_short:
            text = f"the run had to stop before a tolerance settled {what}. Resume it, or give it more time"
            return Caveat(Topic.VALUE_UNSETTLED, text)
        least, greatest = self.value_range
        where = "tighter ones give no value" if least == greatest else f"it lies {as_range(least, greatest)}"
        return Caveat(
            Topic.VALUE_UNSETTLED,
            f"no tolerance settles {what}: {where}. The model may be chaotic there, or close to a jump. "
            "Fit shorter time courses, or narrow the bounds to where the model is regular",
        )


def harmless_move(value: float) -> float:
    """Return a change of this value that is too small to matter."""
    return min(_SHARE * abs(value), _HARMLESS)


def settle(
    value: float,
    tightenings: int,
    rtol: float,
    value_at: Callable[[Accuracy], float],
    nudged_value: Callable[[], float],
    must_stop: Callable[[], bool] = lambda: False,
) -> Verdict:
    """Check a value that was computed after `tightenings`, in a problem whose own tolerance is `rtol`.

    It is computed again one tightening further, by both solvers. If either disagrees, that tighter level is
    checked in turn, until the values agree or the least rtol is reached.

    Args:
        value_at: Computes the value at another accuracy. A result that is not finite stands for a failure.
        nudged_value: Gives the value with all parameters changed by about `NUDGE`.
        must_stop: Says whether there is no time for a further level. The first is always checked.
    """
    value_at, nudged_value = functools.cache(value_at), functools.cache(nudged_value)

    def agree(checked: float, other: float) -> bool:
        move, size = abs(other - checked), abs(checked)
        if move <= max(_DIGITS * size, harmless_move(size)):
            return True
        effect = abs(nudged_value() - value)
        return move <= (min(_SHARE * NUDGE * effect, _HARMLESS) if math.isfinite(effect) else 0)

    def values_at(level: float) -> list[float]:
        values = (value_at(Accuracy(level, other_method)) for other_method in (False, True))
        return list(filter(math.isfinite, values))

    level, checked = tightenings, value
    seen: list[float] = []  # the values that make up the range, if none settles
    moves: list[float] = []  # how far the value has moved at each level
    while True:
        others = values_at(level + 1) or values_at(level + _PARTIAL_TIGHTENING)
        if others and all(agree(checked, other) for other in others):
            return Verdict(level, checked)
        moves.append(max((abs(other - checked) for other in others), default=math.inf))
        is_last = rtol * _RTOL_FACTOR ** (level + 1) <= 2 * LEAST_RTOL
        # A true value of 0 never agrees in relative terms, so it is enough that its moves shrink.
        if is_last and moves[-1] <= min(_CONVERGING * max(moves), _HARMLESS):
            return Verdict(level, checked)
        is_tight = rtol * _RTOL_FACTOR**level <= _LOOSEST_IN_RANGE
        seen = [*seen, checked, *others] if is_tight else others
        if not is_last and must_stop():
            seen.append(checked)
            return Verdict(tightenings, max(seen), (min(seen), max(seen)), is_cut_short=True)
        level, checked = level + 1, value_at(Accuracy(level + 1))
        if not math.isfinite(checked) or is_last:
            seen = seen if len(seen) > 1 else [value, *seen]
            return Verdict(tightenings, max(seen), (min(seen), max(seen)))
