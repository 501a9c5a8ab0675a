"""The comparisons of a state in a model's rate, at which that rate may jump."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxprs_in_params

from jaxfit.core.domains import Continued
from jaxfit.core.safe_derivatives import safely
from jaxfit.lanes.program import routine
from jaxfit.simulate.discontinuities.guards import are_guards
from jaxfit.simulate.discontinuities.time_graph import COMPARISONS, CUSTOM_RULES, GraphOperation, TimeGraph

_JUMPING = COMPARISONS | set("argmax argmin ceil floor rem round sign".split())


class Comparisons:
    """The comparisons of one rate. The object is false if there are none.

    Its two functions take `(t, u, piece, args)`, and give a number for each element of each comparison.

    Attributes:
        count: How many numbers that is.
        outcomes: Gives 0 or 1, or for a `floor` a whole number.
        gaps: Gives the difference of the two sides, which is smooth where the outcome changes.
        has_hidden: Whether a loop of unknown length holds further comparisons, which cannot be watched.
    """

    def __init__(self, rate: Callable[..., Array], *examples: Any) -> None:
        self._comparisons: list[GraphOperation] = []
        self.has_hidden = False
        # Unrolling a long loop takes time, which a smooth model is spared.
        if _has_jumping_operation(jax.make_jaxpr(rate)(*examples).jaxpr):
            self._graph = graph = TimeGraph(lambda *args: [rate(*args)], *examples, moves_state=True)
            needed = graph.needed_for(graph.results)
            self._comparisons = list(filter(_compares_state, needed))
            # A loop under a custom rule, such as a root finder's, has no say in the derivative.
            loops = [loop for loop in needed if loop.name == "while" and loop.origin not in CUSTOM_RULES]
            self.has_hidden = any(any(map(_compares_state, graph.body_of(loop))) for loop in loops)
        self.count = sum(comparison.outputs[0].aval.size for comparison in self._comparisons)
        self.outcomes = routine(Continued(self._outcomes))
        self.gaps = jax.jit(safely(Continued(self._gaps)))

    def __bool__(self) -> bool:
        return bool(self.count) or self.has_hidden

    @property
    def may_jump(self) -> bool:
        """Whether any is more than a guard. Only a simulation shows whether the rate does jump there."""
        return self.has_hidden or (bool(self.count) and not are_guards(self._graph, self._comparisons))

    def _outcomes(self, t: Array, *rest: Array) -> Array:
        arrays = self._graph.evaluate(self._comparisons, t, *rest)
        results = [arrays[comparison.outputs[0]].astype(t.dtype).ravel() for comparison in self._comparisons]
        outcomes = jnp.concatenate(results)
        return jnp.where(jnp.isnan(outcomes), 0, outcomes)  # a NaN would differ from itself

    def _gaps(self, t: Array, *rest: Array) -> Array:
        operands = map(self._graph.evaluate(self._comparisons, t, *rest).inputs, self._comparisons)
        # A `floor` has no second operand.
        return jnp.concatenate([jnp.ravel(left - sum(right)).astype(t.dtype) for left, *right in operands])


def _has_jumping_operation(jaxpr: Any) -> bool:
    def is_discrete(variable: Any) -> bool:
        return not jnp.issubdtype(variable.aval.dtype, jnp.inexact)

    def jumps(equation: Any) -> bool:
        """An operation jumps if it is known to by name, or if it makes whole numbers of real ones."""
        if inner := list(jaxprs_in_params(equation.params)):
            return any(map(_has_jumping_operation, inner))
        if all(map(is_discrete, equation.invars)):
            return False
        return equation.primitive.name in _JUMPING or any(map(is_discrete, equation.outvars))

    return any(map(jumps, jaxpr.eqns))


def _compares_state(operation: GraphOperation) -> bool:
    is_real = operation.can_jump and operation.inputs[0].aval.dtype.kind == "f"
    return is_real and operation.outputs[0].reads_state
