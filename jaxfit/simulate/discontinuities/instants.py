"""Times that differ only by rounding are one time: 0.1 * 3 is 0.3, and 49 * (1 / 49) is 1."""

import functools
from collections.abc import Callable
from typing import Any

import jax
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
    """Each time, or the earliest of the sorted `marks` that is the same time. It keeps its derivative."""
    fixed, marks = lax.stop_gradient((times, jnp.asarray(marks)))
    width = rounding(fixed, origin)
    # Unrolled, as a loop would have a GPU wait for the host.
    place = jnp.searchsorted(marks, fixed - width, method="scan_unrolled")
    mark = marks[jnp.minimum(place, len(marks) - 1)]
    return jnp.where((abs(mark - fixed) <= width) & jnp.isfinite(fixed), mark + (times - fixed), times)


def snapped_up(times: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Each time, or the next of the sorted `marks` if that is the same time. The first mark is the origin."""
    mark = marks[np.minimum(np.searchsorted(marks, times), len(marks) - 1)]
    is_same = (times < mark) & (mark - times <= ROUNDING * np.maximum(abs(mark), abs(marks[0])))
    return np.where(is_same, mark, times)


def despite_rounding(function: Callable[..., Any], origin: float) -> Callable[..., Any]:
    """The same function of `(t, state, ..., parameters)`, with exact comparisons of the time.

    Where moving `t` by its rounding can make the two sides of a comparison equal, they count as equal. So at
    5, give or take rounding, `t >= 5` holds and `t > 5` does not.
    """

    def exact(t: Array, *others: Any) -> Any:
        leaves, structure = jax.tree.flatten(others)
        results = []

        def flat(t: Array, *leaves: Any) -> list[Array]:
            arrays, result = jax.tree.flatten(function(t, *jax.tree.unflatten(structure, leaves)))
            results.append(result)
            return arrays

        graph = TimeGraph(flat, t, *leaves, keeps_rules=True)
        if not any(operation.jumps for operation in graph.needed_for(graph.results)):
            return function(t, *others)
        now = GraphArrays(zip(graph.arguments, (t, *leaves), strict=True))
        later = GraphArrays(now | {graph.arguments[0]: t + rounding(t, origin)})
        for operation in graph.operations:
            _compute(operation, now, later)
        return jax.tree.unflatten(results[0], [jnp.asarray(now[value]) for value in graph.results])

    return functools.wraps(function)(exact)


def _compute(operation: GraphOperation, now: GraphArrays, later: GraphArrays) -> None:
    """Add the operation's results to both. `later` has the same jumps as `now`."""
    if operation.jumps:
        pairs = zip(now.inputs(operation), later.inputs(operation), strict=True)
        blur = sum(jnp.where(jnp.isfinite(value), abs(moved - value), 0) for value, moved in pairs)
        *others, x = now.inputs(operation)
        level = others[0] if others else jnp.round(x)
        [now[operation.outputs[0]]] = operation(*others, jnp.where(abs(x - level) <= blur, level, x))
    else:
        now.compute(operation)
    if any(value.variation and not value.reads_state for value in operation.outputs):
        later.compute(operation)
    else:
        later.update({value: now[value] for value in operation.outputs})
