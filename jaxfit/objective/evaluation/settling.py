"""Whether a value holds at much tighter tolerances and by another method, or else how tight they must be."""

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
LEAST_RTOL, _LOOSEST_IN_RANGE = 1e-14, 1.1e-8
_MILD = 0.3  # of a tightening, for a model that fails at a whole one
# A move matters if it exceeds a share of the value, and of what the parameters do to the value. A move of
# 0.001 is far below any statistical threshold. A larger one matters unless it is in the value's last digits.
_SHARE, _HARMLESS, _DIGITS = 1e-5, 1e-3, 1e-6
_CONVERGING = 1e-2  # the last move, as a share of the largest
NUDGE = 0.1  # the relative change of the parameters that shows what they do to the value


class Accuracy(NamedTuple):
    """A change of a problem's tolerances. They are arguments of its programs, so it compiles nothing."""

    tightenings: float = 0
    other_method: bool = False
    refines: bool = True  # else the first guess of `atol` stays

    def of(self, tolerances: Tolerances) -> Tolerances:
        factor = _RTOL_STEP**self.tightenings
        changes = {
            "rtol": max(factor * tolerances.rtol, LEAST_RTOL),
            "atol": _ATOL_STEP**self.tightenings * tolerances.atol,
            "loose_rtol": factor * tolerances.loose_rtol,
            "max_steps": min(_STEPS_STEP**self.tightenings * int(tolerances.max_steps), 2**30),
            "most_restarts": tolerances.most_restarts if self.refines else 0,
            "deepens": self.tightenings > 0,
            "other_method": self.other_method,
        }
        return tolerances._replace(
            **{
                name: np.asarray(new, np.asarray(getattr(tolerances, name)).dtype)
                for name, new in changes.items()
            }
        )

    def applied_to(self, data: Any) -> Any:
        """`data` of any objective, with the tolerances of each of its models changed."""
        if self == Accuracy():
            return data
        return jax.tree.map(
            lambda part: self.of(part) if isinstance(part, Tolerances) else part,
            data,
            is_leaf=lambda part: isinstance(part, Tolerances),
        )


class Verdict(NamedTuple):
    """
    Attributes:
        tightenings: How many the value needs.
        value: The value after those. If none settles it, the upper end of its range.
        value_range: The least and the greatest value, if no tolerance settles it.
    """

    tightenings: int
    value: float
    value_range: tuple[float, float] | None = None

    def caveat(self, what: str) -> Caveat:
        """For a value that does not settle, or that has needed tighter tolerances."""
        if not self.value_range:
            factor = _RTOL_STEP**-self.tightenings
            text = f"{what} moved at tighter tolerances, so jaxfit has made them {factor:.0f} times as tight"
            return Caveat(Topic.TOLERANCES_TIGHTENED, text)
        least, greatest = self.value_range
        finding = (
            "tighter ones give no value" if least == greatest else f"it lies {as_range(least, greatest)}"
        )
        return Caveat(
            Topic.VALUE_UNSETTLED,
            f"no tolerance settles {what}: {finding}. The model may be chaotic there, or close to a jump. "
            "Fit shorter time courses, or narrow the bounds to where the model is regular",
        )


def harmless_move(value: float) -> float:
    return min(_SHARE * abs(value), _HARMLESS)


def settle(
    value: float,
    tightenings: int,
    rtol: float,
    value_at: Callable[[Accuracy], float],
    nudged_value: Callable[[], float],
) -> Verdict:
    """Check a value that was computed after so many `tightenings` of a problem with that `rtol`.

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
        found = (value_at(Accuracy(level, other_method)) for other_method in (False, True))
        return [check for check in found if math.isfinite(check)]

    level, checked = tightenings, value
    seen: list[float] = []
    moves: list[float] = []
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
