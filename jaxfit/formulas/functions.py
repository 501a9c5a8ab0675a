"""The functions that model files name, written in terms of a formula's basic operations."""

import functools
import math
from collections.abc import Callable

from jaxfit.formulas.tree import NAN, Formula, apply, number, piecewise


def _reciprocal_of(op: str, x: Formula) -> Formula:
    return 1 / apply(op, x)


def _of_reciprocal(op: str, x: Formula) -> Formula:
    return apply(op, 1 / x)


_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}

# The functions of one argument, under the names that PEtab and MathML give them.
UNARY: dict[str, Callable[[Formula], Formula]] = {
    **{op: functools.partial(apply, op) for op in "abs sign sqrt exp floor ceil factorial".split()},
    **{op: functools.partial(apply, op) for op in _RECIPROCALS.values()},
    **{f"arc{op}": functools.partial(apply, f"a{op}") for op in _RECIPROCALS.values()},
    **{name: functools.partial(_reciprocal_of, op) for name, op in _RECIPROCALS.items()},
    **{f"arc{name}": functools.partial(_of_reciprocal, f"a{op}") for name, op in _RECIPROCALS.items()},
    "ln": functools.partial(apply, "log"),
    "log2": lambda x: logarithm(x, 2),
    "log10": lambda x: logarithm(x, 10),
}


def logarithm(x: Formula, base: Formula | float) -> Formula:
    """Return the logarithm of `x` to a base."""
    base = base if isinstance(base, Formula) else number(base)
    if x.op == "number" and x.detail > 0 and base.equals(10):  # exact for whole powers
        return number(math.log10(x.detail))
    return apply("log", x) / apply("log", base)


def alternatives(*args: Formula) -> Formula:
    """Build `piecewise` from a flat list: each value with its condition, and optionally a last value."""
    return piecewise(zip(args[::2], args[1::2], strict=False), args[-1] if len(args) % 2 else NAN)


def compare(relation: str, a: Formula, b: Formula) -> Formula:
    """Compare by "lt", "le", "gt", "ge", "eq" or "ne". For "gt" and "ge", the sides are swapped."""
    mirrored = {"gt": "lt", "ge": "le"}.get(relation)
    return apply(mirrored, b, a) if mirrored else apply(relation, a, b)
