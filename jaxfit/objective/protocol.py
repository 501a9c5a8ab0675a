"""The interface between a search and the objective that it minimises."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxfit.core.errors import Failure


class Values(NamedTuple):
    """The result for each member. Where a member is idle or has failed, only `failure` has a meaning."""

    value: Array
    failure: Array  # a `Failure`
    residuals: Array | None = None  # [member, feature]: residuals, or other features; see `terms`
    violation: Array | None = None  # with hard constraints, the sum of squares of those that are broken
    steps: Array | None = None  # with a `Members.step_budget`, the steps of its longest simulation

    @property
    def verdict(self) -> Array:
        """`failure`, but a member that breaks a hard constraint has failed too."""
        if self.violation is None:
            return self.failure
        broken = jnp.where(jnp.isfinite(self.violation), Failure.BROKEN_CONSTRAINT, Failure.BAD_VALUE)
        return jnp.where((self.failure == Failure.NONE) & (self.violation != 0), broken, self.failure)


class Members(NamedTuple):
    """The population that is to be evaluated."""

    theta: Array  # [member, parameter]: all parameters, on linear scale
    active: Array  # whether the member is evaluated at all
    loose: Array  # whether a loose tolerance will do
    step_budget: Array | None = None  # the solver's steps after which a member is given up
    # For finite differences: the members come in groups of this size. Each differs little from the first of
    # its group, and is active and loose only if that one is.
    group: int = 1
    stiff: Array | None = None  # as in `Tolerances`


class ObjectiveTraits(NamedTuple):
    """What an objective can do and what it costs, from which a fit chooses its methods and its device."""

    has_residuals: bool
    has_derivatives: bool
    # Whether a loose point is better served by finite differences, which cost a third as much.
    differences_if_loose: bool = False
    difference: float = 1e-7  # the step of a finite difference, as a share of `Space.resolution`
    member_bytes: int = 1  # the working memory for one member
    member_jobs: int = 1  # the simulations for one member
    defers_stiff_solver: bool = False  # it compiles slowly, so only once a member needs it
    always_loose: bool = False  # in float32: loose unless a method asks for more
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
        """Return `data` with which a noisy objective averages `count` random draws, from `draw` on."""

    def values(self, data: Any, members: Members, stiff: bool) -> Values: ...

    def gradients(self, data: Any, members: Members, stiff: bool) -> tuple[Values, Array]: ...

    def tangents(self, data: Any, members: Members, direction: Array, stiff: bool) -> Values:
        """Return the change of the residuals along each member's direction."""

    def local_model(self, data: Any, features: Array) -> tuple[Array, Array]:
        """Return the value's slope and its curvature by each of one member's `residuals`."""
