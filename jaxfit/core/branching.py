"""Branches in compiled code, in the form that suits the device.

On a GPU the host decides each `cond` and each turn of a `while`, and waits for the device to do so. That
takes longer than most of a method's arithmetic, so there both sides are computed and one is selected.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.core.devices import platform


def branches_are_cheap() -> bool:
    """Whether the device that is being compiled for decides its own branches and loops."""
    return platform() == "cpu"


def branch(
    condition: Array, if_true: Callable[..., Any], if_false: Callable[..., Any], *operands: Any
) -> Any:
    """As `lax.cond`. Either function may run when it is not chosen, so both must end on any input."""
    if branches_are_cheap():
        return lax.cond(condition, if_true, if_false, *operands)
    return _selected(condition, if_true(*operands), if_false(*operands))


def only_if(condition: Array, change: Callable[[Any], Any], state: Any) -> Any:
    """`change(state)` if `condition` holds, and else `state`. As in `branch`, `change` may run anyway."""
    if not branches_are_cheap():
        return _selected(condition, change(state), state)

    def apply_once(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        is_pending, state = carry
        return ~is_pending, change(state)

    # Unlike a `cond`, a loop that is not entered copies no state.
    _, state = lax.while_loop(lambda carry: carry[0], apply_once, (condition, state))
    return state


def _selected(condition: Array, if_true: Any, if_false: Any) -> Any:
    """Select between two pytrees. A leaf that both share costs nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
