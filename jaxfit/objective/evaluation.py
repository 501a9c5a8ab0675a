"""The value of a problem at given points."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.compilation import compiled, in_blocks
from jaxfit.core.errors import Failure
from jaxfit.objective.simulated import Data, SimulatedObjective


@dataclass(frozen=True)
class Evaluation:
    """Arrays and lists with an entry for each point, or plain values where one point was given.

    Attributes:
        name: Of the point.
        value: What `fit` minimises; NaN where it could not be computed.
        chi2: The weighted sum of squares against the data; None for a problem without data.
        failure: Why there is no value, or None.
    """

    name: Any
    value: Any
    chi2: Any
    failure: Any
    _predicted: Any = field(default=None, repr=False)  # [point, measurement]

    def _first(self) -> "Evaluation":
        chi2 = None if self.chi2 is None else float(self.chi2[0])
        return Evaluation(self.name[0], float(self.value[0]), chi2, self.failure[0])


class PointEvaluator:
    """Keeps its compiled programs. A population is one call."""

    def __init__(self, objective: SimulatedObjective) -> None:
        self.objective = objective
        self._programs: dict[tuple[int, bool], Callable[..., Any]] = {}

    def __call__(self, names: list[str], theta: np.ndarray, predictions: bool) -> Evaluation:
        # Sizes are rounded up to three significant bits, so that few programs serve all.
        count, unit = len(theta), 1 << max(len(theta).bit_length() - 3, 0)
        size = -(-count // unit) * unit
        args = self.objective.data, np.pad(theta, ((0, size - count), (0, 0))), np.arange(size) < count
        if (size, predictions) not in self._programs:
            self._programs[size, predictions] = compiled(
                functools.partial(self.program, predictions=predictions), *args
            )
        value, chi2, codes, predicted = jax.tree.map(
            lambda array: np.asarray(array)[:count], self._programs[size, predictions](*args)
        )
        causes = np.array([failure.cause or None for failure in Failure], object)
        return Evaluation(
            names, value, chi2 if self.objective.count else None, causes[codes].tolist(), predicted
        )

    def program(self, data: Data, theta: Array, active: Array, predictions: bool = False) -> tuple:
        def block(theta: Array, active: Array) -> tuple:
            values, chi2, predicted, simulated = self.objective.details(
                data, theta, active, jnp.zeros_like(active)
            )
            return (
                jnp.where(values.failure == Failure.NONE, values.value, jnp.nan),
                jnp.where(simulated & jnp.isfinite(chi2), chi2, jnp.nan),
                values.failure,
                jnp.where(simulated[:, None], predicted, jnp.nan) if predictions else None,
            )

        return in_blocks(block, theta, active, row_bytes=self.objective.member_bytes)
