"""How much work a plain JAX function is, from its jaxpr, for the rule that chooses a device."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params

# On a GPU, each iteration or call of these primitives is launched by the host, so they make no single kernel.
_DRIVEN_BY_THE_HOST = ("while", "scan", "callback", "ffi_call", "debug_print")
_LIBRARY_FUNCTIONS = frozenset(
    "exp exp2 expm1 log log1p pow sin cos tan asin acos atan atan2 sinh cosh tanh logistic erf erfc erf_inv "
    "lgamma digamma random_bits".split()
)
_LIBRARY_OPERATIONS = 20  # the cost of one call of such a function
_FACTORISATIONS = ("cholesky", "lu", "qr", "eigh", "svd")


def count_operations(jaxpr: Any) -> tuple[int, int]:
    """Return the number of operations, and the size of the largest array: so many threads can share the work.

    The number of operations is 0 if the host would have to drive a part of the function.
    """
    equations = list(_equations(jaxpr))
    largest = max(map(_elements, equations), default=1)
    if any(equation.primitive.name.endswith(_DRIVEN_BY_THE_HOST) for equation in equations):
        return 0, largest
    return sum(map(_operations, equations)), largest


def _equations(jaxpr: Any) -> Iterator[Any]:
    """Yield all equations, nested ones too. Both branches of a `cond` count, as a batch computes both."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _elements(equation: Any) -> int:
    return max([1, *(math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars)])


def _operations(equation: Any) -> int:
    name, elements = equation.primitive.name, _elements(equation)
    if any(jaxprs_in_params(equation.params)):  # its equations count for themselves
        return 0
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return 2 * elements * math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    if name in _FACTORISATIONS:
        return elements * equation.invars[0].aval.shape[-1]
    if name.startswith(("reduce_", "arg")):
        return math.prod(equation.invars[0].aval.shape)
    return elements * (_LIBRARY_OPERATIONS if name in _LIBRARY_FUNCTIONS else 1)
