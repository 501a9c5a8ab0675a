"""The interface between a search and the objective that it minimises."""

from collections.abc import Collection
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxfit.core.errors import Failure


class Values(NamedTuple):
    """The result for each member. Where a member is inactive or has failed, only `failure` has a meaning."""

    value: Array
    failure: Array  # a `Failure`
    residuals: Array | None = None  # [member, feature]: the features; see `likelihood.terms`
    violation: Array | None = None  # with hard constraints, the sum of squares of those that are broken
    steps: Array | None = None  # with a `Members.step_budget`, the steps of its longest simulation

    @property
    def verdict(self) -> Array:
        """The `Failure` of each member, with a broken hard constraint counted as one."""
        if self.violation is None:
            return self.failure
        broken = jnp.where(jnp.isfinite(self.violation), Failure.BROKEN_CONSTRAINT, Failure.BAD_VALUE)
        return jnp.where((self.failure == Failure.NONE) & (self.violation != 0), broken, self.failure)


class Members(NamedTuple):
    """The population that is to be evaluated."""

    theta: Array  # [member, parameter]: all parameters, on linear scale
    active: Array  # whether the member is evaluated at all
    loose: Array  # whether the loose tolerances of a search will do
    step_budget: Array | None = None  # the solver's steps after which a member is given up
    # For finite differences: the members come in groups of this size. Each differs little from the first of
    # its group, and is active and loose only if that one is.
    group: int = 1
    stiff: Array | None = None  # whether to go straight to the stiff solver; see `Tolerances.stiff`
    loose_factor: Array | None = None  # multiplies `Tolerances.loose_rtol`


class ObjectiveTraits(NamedTuple):
    """What an objective can do and what it costs, from which a fit chooses its methods and its device."""

    has_residuals: bool
    has_derivatives: bool
    # Whether a loose point is better served by finite differences, which cost a third as much.
    differences_if_loose: bool = False
    difference: float = 1e-7  # the step of a finite difference, as a share of `Space.resolution`
    member_bytes: int = 1  # the working memory for one member
    member_jobs: int = 1  # the simulations for one member
    defers_stiff_solver: bool = False  # whether the stiff solver is compiled only once a member needs it
    always_loose: bool = False  # a search in float32: members are loose unless a method asks otherwise
    has_constraints: bool = False
    is_noisy: bool = False
    # Whether the right-hand side may jump where a state crosses a threshold. A short finite difference would
    # miss how the time of that jump moves.
    may_jump: bool = False
    # Whether generated kernels both simulate and compare, so that little of the work is left to XLA.
    is_all_kernels: bool = False
    is_plain: bool = False  # whether it is a user's plain function, with no simulation in it
    # An estimate of the operations in one job, or 0 where a GPU would not run it as one kernel.
    job_operations: int = 0
    job_threads: int = 1  # the threads of a GPU that share one job
    has_tolerance: bool = False  # whether a search may choose between the solver's tolerances


class Objective(Protocol):
    """What a search minimises. All methods are pure functions that JAX can trace.

    The argument `stiff` says whether the stiff solver is compiled in. If it is not, a member that needs it
    fails with `Failure.NEEDS_STIFF_SOLVER`.
    """

    data: Any  # the inputs that may change without a new compilation; callers pass them to each method
    traits: ObjectiveTraits

    @property
    def digest(self) -> str | None:
        """A digest of all that its programs depend on, by which they are found without tracing.

        It is None if the objective runs a user's own code, or if its model has been changed in place.
        """
        return None

    def feature_reads(self) -> list[frozenset[int]] | None:
        """Return the positions of the parameters that each feature depends on, or None if that is unknown."""
        return None

    def fewest_colours(self, positions: Collection[int]) -> int:
        """Return how many of these parameters act together in one simulation.

        It is far quicker than `feature_reads`, and shows for most problems that their Jacobian is dense.
        """
        return len(positions)

    def redrawn(self, data: Any, draw: Array, count: Array) -> Any:
        """Return `data` with which a noisy objective averages `count` draws, numbered from `draw` on."""

    def values(self, data: Any, members: Members, stiff: bool) -> Values:
        """Evaluate the active members."""

    def gradients(self, data: Any, members: Members, stiff: bool) -> tuple[Values, Array]:
        """Return the values, and their gradients [member, parameter]."""

    def tangents(self, data: Any, members: Members, direction: Array, stiff: bool) -> Values:
        """Return the values, with `residuals` replaced by their derivatives along each `direction`."""

    def local_model(self, data: Any, features: Array) -> tuple[Array, Array]:
        """Return the value's slope and curvature with respect to each feature of one member."""
