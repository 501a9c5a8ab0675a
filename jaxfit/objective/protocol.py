"""What the run loop needs of anything that it minimises."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxfit.core.errors import Failure


class Values(NamedTuple):
    """Of each member. Where it is idle or has failed, only `failure` holds a meaning."""

    value: Array
    failure: Array  # a `Failure`
    residuals: Array | None = None  # [member, feature]: or whatever else the value is a simple function of
    violation: Array | None = None  # given hard constraints: the sum of squares of those that are broken
    steps: Array | None = None  # given `Members.step_budget`: those of its longest simulation

    @property
    def verdict(self) -> Array:
        """`failure`, with the broken constraints too."""
        if self.violation is None:
            return self.failure
        broken = jnp.where(jnp.isfinite(self.violation), Failure.BROKEN_CONSTRAINT, Failure.BAD_VALUE)
        return jnp.where((self.failure == Failure.NONE) & (self.violation != 0), broken, self.failure)


class Members(NamedTuple):
    theta: Array  # [member, parameter]: all parameters, on linear scale
    active: Array
    loose: Array  # a loose tolerance will do
    step_budget: Array | None = None  # of the solver, after which a member is given up
    group: int = 1  # so many in a row differ little from the first, and are active and loose only if that is
    stiff: Array | None = None  # as in `Tolerances`


class ObjectiveTraits(NamedTuple):
    has_residuals: bool
    has_derivatives: bool
    # Whether a loose point is better served by finite differences, which cost a third as much.
    differences_if_loose: bool = False
    difference: float = 1e-7  # their length, as a share of `Space.resolution`
    member_bytes: int = 1  # of working memory
    member_jobs: int = 1
    defers_stiff_solver: bool = False  # it takes long to compile, so only once a member needs it
    always_loose: bool = False  # for methods that do not say when they need the problem's tolerance
    has_constraints: bool = False
    is_noisy: bool = False
    # The rate may jump at a comparison of a state, whose movement a short difference would miss.
    may_jump: bool = False
    is_plain: bool = False  # a function with no simulation in it
    # An estimate of the operations in one job, or 0 where a GPU would not run it as one kernel.
    job_operations: int = 0
    job_threads: int = 1  # the threads of a GPU that share one job


class Objective(Protocol):
    """Its functions are pure. Without `stiff`, a member that needs the stiff solver fails and says so."""

    data: Any  # what may change without compiling again; the functions are handed it back
    traits: ObjectiveTraits

    def redrawn(self, data: Any, draw: Array, count: Array) -> Any:
        """`data` for a noisy objective that averages `count` draws of random numbers, from `draw` on."""

    def values(self, data: Any, members: Members, stiff: bool) -> Values: ...

    def gradients(self, data: Any, members: Members, stiff: bool) -> tuple[Values, Array]: ...

    def tangents(self, data: Any, members: Members, direction: Array, stiff: bool) -> Values:
        """The change of the residuals along each member's direction."""

    def local_model(self, data: Any, features: Array) -> tuple[Array, Array]:
        """The value's slope and its curvature by each of one member's `residuals`."""
