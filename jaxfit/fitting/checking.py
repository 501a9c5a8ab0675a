"""Checks of a fit's best point: whether its value holds, and whether it lies at a limit of the solver."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.core.errors import Failure, InputError
from jaxfit.core.result import Result, with_details
from jaxfit.core.space import ParameterLayout, Space
from jaxfit.objective.evaluation.settling import NUDGE, Accuracy, Verdict, harmless_move, settle
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.search.record import RunRecord
from jaxfit.runtime.search.revaluation import outcome_of, value_of

# Any other failure means that the model has no solution at that point, and a best fit may lie next to it.
_LIMITS_OF_THE_SOLVER = (Failure.TOO_MANY_STEPS, Failure.ENDLESS_EVENTS)
_STEP = 0.01  # the relative change of a parameter that is tried
# Once a run has to stop, its check goes on to further tolerances only for so long. Near the least of them,
# one simulation of a large model can take many minutes.
_GRACE_SECONDS = 10
_AT_SOLVER_LIMIT = (
    "the best fit lies where the model cannot be simulated: the value still falls {place}, but there "
    "{cause}. A state may be driven to a threshold from both sides, as y is by the outflow "
    "where(y > 0, k, 0) beside an inflow. Smooth such a jump, as in k * y / (y + K) with a small K. "
    "Otherwise raise max_steps, or choose a stiff solver"
)


class BestValueCheck(NamedTuple):
    """Computes the best value of a deterministic model again: more tightly, and by another solver.

    Attributes:
        rtol: The problem's own relative tolerance.
        by_other_solver: Gives the value at a vector of all parameters. It is None if the programs of the
            search hold a second solver themselves.
    """

    rtol: float
    by_other_solver: Callable[[np.ndarray, Accuracy], float] | None

    def verdict(
        self,
        record: RunRecord,
        evaluator: Evaluator,
        space: Space,
        layout: ParameterLayout,
        driver: RunDriver,
    ) -> Verdict | None:
        """Return the checked value with the tolerances that it needs, or None if the run has no value."""
        best = record.best()
        if best is None:
            return None

        def value_at(accuracy: Accuracy) -> float:
            if accuracy.other_method and self.by_other_solver:
                return self.by_other_solver(layout.on_host(best.x), accuracy)
            return _if_feasible(value_of(evaluator.at(accuracy), best.x))

        def nudged_value() -> float:
            return _if_feasible(value_of(evaluator, _nudged(best.x, space, layout)))

        def must_stop() -> bool:
            return driver.stop_reason() is not None and driver.seconds - began > _GRACE_SECONDS

        began = driver.seconds
        return settle(float(best.value), record.tightenings, self.rtol, value_at, nudged_value, must_stop)


def _nudged(x: np.ndarray, space: Space, layout: ParameterLayout) -> np.ndarray:
    """Return a point so near `x` that only a chaotic model has another value there. Integers stay."""
    lower, upper, size, floor = map(np.asarray, (space.lower, space.upper, space.size, space.floor))
    shift = np.where(space.integer, 0, NUDGE * np.minimum(size, np.maximum(abs(x), floor)))
    # On log scale the shift is already relative. The cosine weights the parameters unevenly, so that their
    # effects do not cancel.
    shift *= np.where(layout.is_log, 0.4 / np.maximum(abs(x), 1), 1) * np.cos(np.arange(len(shift)))
    is_inside = (lower <= x + shift) & (x + shift <= upper)
    return np.clip(np.where(is_inside, x + shift, x - shift), lower, upper)


def _if_feasible(value: float) -> float:
    return value if value < INFEASIBLE else math.nan


def with_verdict(result: Result, verdict: Verdict | None) -> Result:
    """Return the result with the checked value. Sets with a lower value owe it to solver error, and go."""
    if verdict is None or (verdict.value == result.best_value and not verdict.value_range):
        return result
    (_, *best), *others = result.details.best_sets
    best_sets = (verdict.value, *best), *(row for row in others if row[0] >= verdict.value)
    return replace(
        with_details(result, tightenings=verdict.tightenings, best_sets=best_sets),
        best_value=verdict.value,
        value_range=verdict.value_range and list(verdict.value_range),
        stop_reason="unsettled" if verdict.value_range and result.success else result.stop_reason,
    )


def require_true_optimum(
    record: RunRecord, evaluator: Evaluator, space: Space, layout: ParameterLayout, all_names: list[str]
) -> None:
    """Raise if the value still falls at the best point, towards where the solver gives up."""
    best = record.best()
    if not (best and record.evaluation_counts()[list(_LIMITS_OF_THE_SOLVER)].any()):
        return
    x, lower, upper = map(np.asarray, (best.x, space.lower, space.upper))
    lengths = _STEP * np.where(layout.is_log, 1 / np.log(10), space.resolution(jnp.asarray(x)))
    for position in np.flatnonzero(~np.asarray(space.integer)):
        for side, word in ((1, "above"), (-1, "below")):
            step = np.zeros(len(x))
            step[position] = side * lengths[position]
            if any(((point < lower) | (point > upper)).any() for point in (x + step, x - 2 * step)):
                continue
            _, failure = outcome_of(evaluator, x + step)
            if failure in _LIMITS_OF_THE_SOLVER and _falls_along(evaluator, x, step):
                column = int(layout.free[position])
                place = f"{word} {all_names[column]} = {layout.on_host(x)[column]:.4g}"
                raise InputError(_AT_SOLVER_LIMIT.format(place=place, cause=failure.cause))


def _falls_along(evaluator: Evaluator, x: np.ndarray, step: np.ndarray) -> bool:
    """Return whether the value still falls from `x` along the step.

    The point ahead cannot be simulated, so the slope is that of a parabola through `x` and two points behind.
    """
    here, behind, further = (value_of(evaluator, x - steps * step) for steps in range(3))
    gain = 2 * (behind - here) - (further - here) / 2
    return behind > here and gain > max((behind - here) / 2, harmless_move(here))
