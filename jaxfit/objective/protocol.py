"""What the run loop needs of anything that it minimises."""

from typing import Any, NamedTuple, Protocol

from jax import Array


class Values(NamedTuple):
    """Of each member. Where it is idle or has failed, only `failure` holds a meaning."""

    value: Array
    failure: Array  # a `Failure`
    residuals: Array | None = None  # [member, residual]


class Objective(Protocol):
    """Its functions are pure. `theta` is [member, parameter], with all parameters on linear scale."""

    data: Any  # what may change without compiling again; the functions are handed it back
    has_residuals: bool
    member_bytes: int  # of working memory

    def values(self, data: Any, theta: Array, active: Array, rough: Array) -> Values: ...

    def from_squares(self, squares: Array, count: int) -> Array:
        """The value, given the sum of the squares of `count` residuals."""

    def gradients(self, data: Any, theta: Array) -> tuple[Array, Array] | None:
        """The values and their derivatives, or None where finite differences have to do."""
