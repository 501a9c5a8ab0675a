"""For the operations that can be undone: the values of an operand at which the result reaches a level."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.simulate.discontinuities.time_graph import GraphOperation

# An inverse takes the level and the present values of all operands. It may give solutions that are NaN or
# false, since they only make the solver stop needlessly.
Inverse = Callable[..., list[Array]]


def _periodic(x: Array, *solutions: Array) -> list[Array]:
    """The repeats of each solution that lie around `x`."""
    return [
        solution + math.tau * (jnp.round(lax.stop_gradient((x - solution) / math.tau)) + turn)
        for solution in solutions
        for turn in (-1, 0, 1)
    ]


def _roots(level: Array, exponent: Any) -> list[Array]:
    size = abs(level) ** (1 / exponent)
    return [size, -size]


def _same(level: Array, x: Array) -> list[Array]:
    return [level]


# The key is the operation's name and the position of the operand that varies. A pole counts as a solution.
_INVERSES: dict[tuple[str, int], Inverse] = {
    **{(name, 0): _same for name in ("copy", "convert_element_type", "stop_gradient")},
    ("add", 0): lambda level, a, b: [level - b],
    ("add", 1): lambda level, a, b: [level - a],
    ("sub", 0): lambda level, a, b: [level + b],
    ("sub", 1): lambda level, a, b: [a - level],
    ("mul", 0): lambda level, a, b: [level / b],
    ("mul", 1): lambda level, a, b: [level / a],
    ("div", 0): lambda level, a, b: [level * b],
    ("div", 1): lambda level, a, b: [a / level, 0 * a],
    ("pow", 0): lambda level, a, b: _roots(level, b),
    ("pow", 1): lambda level, a, b: [jnp.log(level) / jnp.log(a)],
    ("neg", 0): lambda level, x: [-level],
    ("square", 0): lambda level, x: _roots(level, 2),
    ("sqrt", 0): lambda level, x: [level * level],
    ("exp", 0): lambda level, x: [jnp.log(level)],
    ("expm1", 0): lambda level, x: [jnp.log1p(level)],
    ("log", 0): lambda level, x: [jnp.exp(level)],
    ("log1p", 0): lambda level, x: [jnp.expm1(level)],
    ("tanh", 0): lambda level, x: [jnp.arctanh(level)],
    ("logistic", 0): lambda level, x: [jnp.log(level / (1 - level))],
    ("sin", 0): lambda level, x: _periodic(x, jnp.arcsin(level), math.pi - jnp.arcsin(level)),
    ("cos", 0): lambda level, x: _periodic(x, jnp.arccos(level), -jnp.arccos(level)),
}


def inverse_of(operation: GraphOperation) -> Inverse | None:
    """The inverse by the one operand that varies, if there is one."""
    if len(operation.varying) != 1:
        return None
    params = operation.equation.params
    if operation.name == "integer_pow" and params["y"]:
        if params["y"] > 0:
            return lambda level, x: _roots(level, params["y"])
        return lambda level, x: [*_roots(level, params["y"]), jnp.zeros_like(level)]  # with its pole
    if operation.name == "broadcast_in_dim":  # only leading axes may be added, as in NumPy's broadcasting
        axes, rank = params["broadcast_dimensions"], len(params["shape"])
        return _same if np.array_equal(axes, range(rank - len(axes), rank)) else None
    return _INVERSES.get((operation.name, operation.varying[0]))
