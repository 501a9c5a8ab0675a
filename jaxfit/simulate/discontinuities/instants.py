"""Times that differ only by rounding are one time: 0.1 * 3 is 0.3, and 49 * (1 / 49) is 1."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.formulas.instants import ROUNDING
from jaxfit.simulate.discontinuities.time_graph import GraphArrays, GraphOperation, TimeGraph


def rounding(t: Any, origin: Any = 0.0) -> Any:
    """By how much another time may differ from `t` and be the same, if times are counted from `origin`."""
    share = max(ROUNDING, 8 * float(jnp.finfo(jnp.result_type(t, float)).eps))
    return share * jnp.maximum(abs(t), abs(origin))


def snapped(times: Array, marks: Any, origin: Any) -> Array:
    """Move each time onto the earliest of the sorted `marks` that is the same time. Derivatives are kept."""
    fixed, marks = lax.stop_gradient((times, jnp.asarray(marks)))
    width = rounding(fixed, origin)
    # The search is unrolled, because a loop would make a GPU wait for the host.
    position = jnp.searchsorted(marks, fixed - width, method="scan_unrolled")
    mark = marks[jnp.minimum(position, len(marks) - 1)]
    return jnp.where((abs(mark - fixed) <= width) & jnp.isfinite(fixed), mark + (times - fixed), times)


def snapped_up(times: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Move each time onto the next of the sorted `marks`, if they differ only by rounding.

    Times are counted from the first mark.
    """
    mark = marks[np.minimum(np.searchsorted(marks, times), len(marks) - 1)]
    is_same = (times < mark) & (mark - times <= ROUNDING * np.maximum(abs(mark), abs(marks[0])))
    return np.where(is_same, mark, times)


def despite_rounding(function: Callable[..., Array], origin: float) -> Callable[..., Array]:
    """Return the same function of `(t, state, ..., parameters)`, with tolerant comparisons of the time.

    Where moving `t` by its rounding can make the two sides of a comparison equal, they count as equal. So at
    5, give or take rounding, `t >= 5` holds and `t > 5` does not.
    """

    def tolerant(t: Array, *arrays: Array) -> Array:
        graph = TimeGraph(lambda *args: [function(*args)], t, *arrays, keeps_rules=True)
        if not any(operation.jumps for operation in graph.needed_for(graph.results)):
            return function(t, *arrays)
        now = GraphArrays(zip(graph.arguments, (t, *arrays), strict=True))
        later = GraphArrays(now | {graph.arguments[0]: t + rounding(t, origin)})
        for operation in graph.operations:
            _compute(operation, now, later)
        return jnp.asarray(now[graph.results[0]])

    return tolerant


def _compute(operation: GraphOperation, now: GraphArrays, later: GraphArrays) -> None:
    """Add the operation's results to the arrays at `t`, and to those one rounding `later`.

    The difference between the two is what rounding can do to a value. Both get the same outcome of each jump.
    """
    if operation.jumps:
        pairs = zip(now.inputs(operation), later.inputs(operation), strict=True)
        uncertainty = sum(jnp.where(jnp.isfinite(value), abs(moved - value), 0) for value, moved in pairs)
        *others, x = now.inputs(operation)
        level = others[0] if others else jnp.round(x)  # a `floor` has no other operand
        [now[operation.outputs[0]]] = operation(*others, jnp.where(abs(x - level) <= uncertainty, level, x))
    else:
        now.compute(operation)
    if any(value.variation and not value.reads_state for value in operation.outputs):
        later.compute(operation)
    else:
        later.update({value: now[value] for value in operation.outputs})
