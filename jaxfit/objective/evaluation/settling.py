"""Finds the tolerances at which a value has settled: tighter ones, and another solver, no longer move it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.core.display import as_range
from jaxfit.core.topics import Caveat, Topic
from jaxfit.simulate.jobs import Tolerances

_RTOL_STEP, _ATOL_STEP, _STEPS_STEP = 1e-2, 1e-4, 4  # the factors of one tightening
LEAST_RTOL = 1e-14
_LOOSEST_IN_RANGE = 1.1e-8  # values at a looser rtol are left out of the range of an unsettled value
_MILD = 0.3  # the share of a tightening that is tried for a model that fails at a whole one
# A move matters if it exceeds a share of the value, and of what the parameters do to the value. A move of
# 0.001 is far below any statistical threshold. A larger one matters unless it is in the value's last digits.
_SHARE, _HARMLESS, _DIGITS = 1e-5, 1e-3, 1e-6
_CONVERGING = 1e-2  # a value converges if its last move is at most this share of its largest
NUDGE = 0.1  # the relative change of the parameters that shows what they do to the value


class Accuracy(NamedTuple):
    """A change of a problem's tolerances. They are arguments of its programs, so it compiles nothing."""

    tightenings: float = 0
    other_method: bool = False  # whether a second solver takes the place of the usual one
    refines: bool = True  # whether a simulation may lower its first guess of `atol`

    def of(self, tolerances: Tolerances) -> Tolerances:
        factor = _RTOL_STEP**self.tightenings
        changes = {
            "rtol": max(factor * tolerances.rtol, LEAST_RTOL),
            "atol": _ATOL_STEP**self.tightenings * tolerances.atol,
            "loose_rtol": factor * tolerances.loose_rtol,
            "max_steps": min(_STEPS_STEP**self.tightenings * int(tolerances.max_steps), 2**30),
            "max_restarts": tolerances.max_restarts if self.refines else 0,
            "deepens": self.tightenings > 0,
            "other_method": self.other_method,
        }
        # The types stay as they are, as a compiled program takes no others.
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
        tightenings: How many the value needs.
        value: The value after those. If none settles it, the upper end of its range.
        value_range: The least and the greatest value, if no tolerance settles it.
    """

    tightenings: int
    value: float
    value_range: tuple[float, float] | None = None

    def caveat(self, what: str) -> Caveat:
        """Return the warning for a value that does not settle, or that has needed tighter tolerances."""
        if not self.value_range:
            factor = _RTOL_STEP**-self.tightenings
            text = f"{what} moved at tighter tolerances, so jaxfit has made them {factor:.0f} times as tight"
            return Caveat(Topic.TOLERANCES_TIGHTENED, text)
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
) -> Verdict:
    """Check a value that was computed after so many `tightenings` of a problem with that `rtol`.

    It is computed again one tightening further, by both solvers. If either disagrees, that tighter level is
    checked in turn, until the values agree or the least rtol is reached.

    Args:
        value_at: Computes it again. A result that is not finite stands for a failure.
        nudged_value: Gives the value with all parameters changed by about `NUDGE`.
    """
    value_at, nudged_value = functools.cache(value_at), functools.cache(nudged_value)

    def agree(checked: float, other: float) -> bool:
        move, size = abs(other - checked), abs(checked)
        if move <= max(_DIGITS * size, harmless_move(size)):
            return True
        effect = abs(nudged_value() - value)
        return move <= (min(_SHARE * NUDGE * effect, _HARMLESS) if math.isfinite(effect) else 0)

    def checks(level: float) -> list[float]:
        values = (value_at(Accuracy(level, other_method)) for other_method in (False, True))
        return list(filter(math.isfinite, values))

    level, checked = tightenings, value
    seen: list[float] = []  # the values that make up the range, if none settles
    moves: list[float] = []  # how far the value has moved at each level
    while True:
        others = checks(level + 1) or checks(level + _MILD)
        if others and all(agree(checked, other) for other in others):
            return Verdict(level, checked)
        moves.append(max((abs(other - checked) for other in others), default=math.inf))
        is_last = rtol * _RTOL_STEP ** (level + 1) <= 2 * LEAST_RTOL
        # A value that is zero keeps moving by all of itself, but ever less.
        if is_last and moves[-1] <= min(_CONVERGING * max(moves), _HARMLESS):
            return Verdict(level, checked)
        is_tight = rtol * _RTOL_STEP**level <= _LOOSEST_IN_RANGE
        seen = [*seen, checked, *others] if is_tight else others
        level, checked = level + 1, value_at(Accuracy(level + 1))
        if not math.isfinite(checked) or is_last:
            seen = seen if len(seen) > 1 else [value, *seen]
            return Verdict(tightenings, max(seen), (min(seen), max(seen)))
