"""A digest of what a function computes, from its jaxpr. It is the same in every process.

A jaxpr holds the values that the function has read from global variables and files, which its code does not.
"""

import hashlib
from collections.abc import Iterator
from enum import Enum
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_MAX_EQUATIONS = 500  # a longer function is not worth tracing again for each check of its digest
# The parameters of equations whose text says all about them. JAX exports no type for some of its placements.
_PLAIN_TYPES = type(None), int, float, str, Enum, np.generic, np.dtype
_PLACEMENTS = "Mesh", "AbstractMesh", "NamedSharding", "UnspecifiedValue"


class _Opaque(Exception):
    """The jaxpr does not show all that it computes."""


def jaxpr_digest(jaxpr: ClosedJaxpr) -> str | None:
    """Return the digest, or None if the jaxpr is long, or holds code such as a derivative rule."""
    if len(jaxpr.eqns) > _MAX_EQUATIONS:
        return None
    try:
        return hashlib.sha256("\n".join(_lines(jaxpr)).encode()).hexdigest()
    except (_Opaque, TypeError):  # a TypeError is for a constant that has no value, or is a random key
        return None


def _lines(part: Any) -> Iterator[str]:
    """Describe a jaxpr, or a parameter of one of its equations."""
    if isinstance(part, ClosedJaxpr):
        yield from map(_constant, part.consts)
        yield from _lines(part.jaxpr)
    elif isinstance(part, Jaxpr):
        yield from _jaxpr_lines(part)
    elif isinstance(part, tuple | list):
        yield f"{type(part).__name__} of {len(part)}"
        for item in part:
            yield from _lines(item)
    elif isinstance(part, np.ndarray):
        yield _constant(part)
    elif isinstance(part, _PLAIN_TYPES) or type(part).__name__ in _PLACEMENTS:
        yield repr(part)
    else:
        raise _Opaque


def _jaxpr_lines(jaxpr: Jaxpr) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> str:
        names = [
            _constant(variable.val)
            if isinstance(variable, Literal)
            else numbers.setdefault(variable, len(numbers))
            for variable in variables
        ]
        return repr(list(zip(names, [variable.aval for variable in variables], strict=True)))

    yield f"given {named(jaxpr.constvars)} and {named(jaxpr.invars)}"
    for equation in jaxpr.eqns:
        yield f"{named(equation.outvars)} = {equation.primitive.name} {named(equation.invars)}"
        yield from _lines(sorted(equation.params.items()))
    yield f"return {named(jaxpr.outvars)}"


def _constant(value: Any) -> str:
    array = np.asarray(value)
    return f"{array.dtype}{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
