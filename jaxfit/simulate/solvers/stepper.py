"""What the lane engine needs of a solver."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from jax import Array


class VectorField(NamedTuple):
    """The model during one step, as functions of t and y."""

    rate: Callable[[Array, Array], Array]
    linearised: Callable[[Array, Array], tuple[Array, Array, Array]]  # the rate, its Jacobian's entries, d/dt


class Attempt(NamedTuple):
    """A step that is not yet accepted or rejected.

    Attributes:
        y: The state at its end.
        stages: What `interpolate` needs. The last stage of an explicit step is the rate at its end.
        estimates: `error` is the error of `y`. An implicit method adds `dense_error`, the error of its
            interpolation. One that measures stiffness adds `spectral_radius`, the size of the Jacobian's
            largest eigenvalue.
        linearised: What `VectorField.linearised` gave at the step's start, for a method that calls it.
    """

    y: Array
    stages: list[Array]
    estimates: dict[str, Array]
    linearised: tuple[Array, Array, Array] | None = None


class Stepper(Protocol):
    """A one-step method with an error estimate and dense output."""

    implicit: bool  # if so, it takes no `rate` from the step before
    measures_stiffness: bool  # whether its attempts have a `spectral_radius`
    stage_count: int
    error_order: Any  # the power of the step size with which the error estimate falls

    def attempt(self, field: VectorField, t: Array, h: Array, y: Array, rate: Array) -> Attempt:
        """Take a step of size `h` from the state `y`, whose rate is `rate`."""

    def interpolate(self, fraction: Array, h: Array, y: Array, rate: Array, stages: Sequence[Array]) -> Array:
        """The state at that fraction of such a step, from 0 to 1."""


def scaled(weights: Sequence[float], factor: Any) -> list[Any]:
    """The weights times a factor. Zeros stay plain zeros, which `combine` leaves out."""
    return [factor * float(weight) if weight else 0 for weight in weights]


def combine(weights: Sequence[Any], vectors: Sequence[Array]) -> Array:
    """The weighted sum. Vectors without a weight are left out, and a plain 0 or 1 costs no multiplication."""
    terms = [
        vector if isinstance(weight, int | float) and weight == 1 else weight * vector
        for weight, vector in zip(weights, vectors, strict=False)
        if isinstance(weight, Array) or weight
    ]
    return functools.reduce(operator.add, terms)
