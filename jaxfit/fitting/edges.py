"""Finds out whether a search has ended only because the solver can go no further."""

import jax.numpy as jnp
import numpy as np

from jaxfit.core.errors import Failure
from jaxfit.core.space import Layout, Space
from jaxfit.objective.evaluation.settling import harmless_move
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.search.ledger import RunRecord
from jaxfit.runtime.search.revaluation import outcome_of, value_of

# Other failures say that the model has no solution there, so that the edge bounds the fit by right.
_LIMITS_OF_THE_SOLVER = (Failure.TOO_MANY_STEPS, Failure.ENDLESS_EVENTS)
_STEP = 0.01  # of a parameter


def refusal(
    ledger: RunRecord, evaluator: Evaluator, space: Space, layout: Layout, all_names: list[str]
) -> str | None:
    """The message, if the value still falls where simulations begin to fail."""
    best = ledger.best(False)
    if not (best and ledger.evaluation_counts()[list(_LIMITS_OF_THE_SOLVER)].any()):
        return None
    x, lower, upper = (np.asarray(part) for part in (best.x, space.lower, space.upper))
    lengths = _STEP * np.where(layout.is_log, 1 / np.log(10), space.resolution(jnp.asarray(x)))
    for position in np.flatnonzero(~np.asarray(space.integer)):
        for side, word in ((1, "above"), (-1, "below")):
            step = side * lengths[position] * (np.arange(len(x)) == position)
            if any(((point < lower) | (point > upper)).any() for point in (x + step, x - 2 * step)):
                continue
            failure = outcome_of(evaluator, x + step)[1]
            if failure in _LIMITS_OF_THE_SOLVER and _falls_along(evaluator, x, step):
                column = int(layout.free[position])
                return _message(f"{word} {all_names[column]} = {layout.on_host(x)[column]:.4g}", failure)
    return None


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
