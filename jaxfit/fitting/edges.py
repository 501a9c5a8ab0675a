"""Finds out whether a search has ended only because the solver can go no further."""

import jax.numpy as jnp
import numpy as np

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.space import Layout, Space
from jaxfit.objective.evaluation.settling import harmless_move
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.search.record import RunRecord
from jaxfit.runtime.search.revaluation import outcome_of, value_of

# Other failures say that the model has no solution there, so that the edge bounds the fit by right.
_LIMITS_OF_THE_SOLVER = (Failure.TOO_MANY_STEPS, Failure.ENDLESS_EVENTS)
_STEP = 0.01  # the relative change of a parameter that is tried


def require_true_optimum(
    record: RunRecord, evaluator: Evaluator, space: Space, layout: Layout, all_names: list[str]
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
                raise InputError(_message(place, failure))


def _falls_along(evaluator: Evaluator, x: np.ndarray, step: np.ndarray) -> bool:
    """From the parabola through `x` and two points behind it, whose slope is zero at an optimum."""
    here, behind, further = (value_of(evaluator, x - steps * step) for steps in range(3))
    gain = 2 * (behind - here) - (further - here) / 2
    return behind > here and gain > max((behind - here) / 2, harmless_move(here))


def _message(place: str, failure: Failure) -> str:
    return (
        f"the best fit lies where the model cannot be simulated: the value still falls {place}, but there "
        f"{failure.cause}. A state may be driven to a threshold from both sides, as y is by the outflow "
        "where(y > 0, k, 0) beside an inflow. Smooth such a jump, as in k * y / (y + K) with a small K. "
        "Otherwise raise max_steps, or choose a stiff solver"
    )
