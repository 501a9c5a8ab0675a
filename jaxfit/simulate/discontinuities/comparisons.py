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
from jaxfit.simulate.discontinuities.time_graph import COMPARISONS, CUSTOM_RULES, Arrays, Operation, TimeGraph

_JUMPING = COMPARISONS | set("argmax argmin ceil floor rem round sign".split())


class Comparisons:
    """Its functions take `(t, u, piece, args)`, and give a number for each element of each comparison.

    Attributes:
        sides: The outcomes. That of a `floor` is a whole number.
        gaps: What passes through a constant where an outcome changes.
        is_out_of_reach: Whether a loop of unknown length holds further ones, which cannot be watched.
    """

    def __init__(self, rate: Callable[..., Array], *examples: Any) -> None:
        self._found: list[Operation] = []
        self.is_out_of_reach = False
        # Spelling out a long loop takes time, which a smooth model is spared.
        if _has_jumping_operation(jax.make_jaxpr(rate)(*examples).jaxpr):
            self._graph = graph = TimeGraph(lambda *args: [rate(*args)], *examples, moves_state=True)
            needed = graph.needed_for(graph.results)
            self._found = list(filter(_compares_state, needed))
            # A loop under a rule of its own, such as a root finder's, has no say in the derivative.
            loops = [one for one in needed if one.name == "while" and one.origin not in CUSTOM_RULES]
            self.is_out_of_reach = any(_compares_state(one) for loop in loops for one in graph.body_of(loop))
        self.count = sum(comparison.outputs[0].aval.size for comparison in self._found)
        self.sides = routine(Continued(self._sides))
        self.gaps = jax.jit(safely(Continued(self._gaps)))

    def __bool__(self) -> bool:
        return bool(self.count) or self.is_out_of_reach

    @property
    def may_jump(self) -> bool:
        """Whether any is more than a guard. Only a simulation shows if the rate does jump there."""
        return self.is_out_of_reach or (bool(self.count) and not are_guards(self._graph, self._found))

    def _arrays(self, *args: Array) -> Arrays:
        arrays = Arrays(zip(self._graph.arguments, args, strict=True))
        for operation in self._graph.needed_for(comparison.outputs[0] for comparison in self._found):
            arrays.compute(operation)
        return arrays

    def _sides(self, t: Array, *rest: Array) -> Array:
        arrays = self._arrays(t, *rest)
        sides = jnp.concatenate([arrays[one.outputs[0]].astype(t.dtype).ravel() for one in self._found])
        return jnp.where(jnp.isnan(sides), 0, sides)

    def _gaps(self, t: Array, *rest: Array) -> Array:
        operands = map(self._arrays(t, *rest).inputs, self._found)
        return jnp.concatenate([jnp.ravel(x - sum(others)).astype(t.dtype) for x, *others in operands])


def _has_jumping_operation(jaxpr: Any) -> bool:
    def is_discrete(variable: Any) -> bool:
        return not jnp.issubdtype(variable.aval.dtype, jnp.inexact)

    def jumps(equation: Any) -> bool:
        """Either by its name, or as it makes whole numbers of real ones."""
        reads_reals = not all(map(is_discrete, equation.invars))
        if inner := list(jaxprs_in_params(equation.params)):
            return any(map(_has_jumping_operation, inner))
        return reads_reals and (
            equation.primitive.name in _JUMPING or any(map(is_discrete, equation.outvars))
        )

    return any(map(jumps, jaxpr.eqns))


def _compares_state(operation: Operation) -> bool:
    if not (operation.varying and (operation.name in COMPARISONS or operation.name == "floor")):
        return False
    first, *others = operation.inputs
    is_test_for_nan = first in others
    return operation.outputs[0].reads_state and first.aval.dtype.kind == "f" and not is_test_for_nan
