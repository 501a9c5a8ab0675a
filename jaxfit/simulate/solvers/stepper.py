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
    y: Array
    error: Array
    stages: list[Array]  # of an explicit step, the last is the rate at its end
    spectral_radius: Array | None = None  # an estimate of the Jacobian's largest eigenvalue
    dense_error: Array | None = None  # of the interpolation, where `error` says nothing about that
    linearised: tuple[Array, Array, Array] | None = None  # at the step's start


class Stepper(Protocol):
    implicit: bool  # if so, it takes no `rate` from the step before
    measures_stiffness: bool  # whether its attempts have a `spectral_radius`
    stage_count: int
    error_order: Any

    def attempt(self, field: VectorField, t: Array, h: Array, y: Array, rate: Array) -> Attempt: ...

    def interpolate(
        self, share: Array, h: Array, y: Array, rate: Array, stages: Sequence[Array]
    ) -> Array: ...


def scaled(weights: Sequence[float], factor: Any) -> list[Any]:
    """Zeros stay plain zeros, which `combine` leaves out."""
    return [factor * float(weight) if weight else 0 for weight in weights]


def combine(weights: Sequence[Any], vectors: Sequence[Array]) -> Array:
    terms = [
        vector if isinstance(weight, int | float) and weight == 1 else weight * vector
        for weight, vector in zip(weights, vectors, strict=False)
        if isinstance(weight, Array) or weight
    ]
    return functools.reduce(operator.add, terms)
