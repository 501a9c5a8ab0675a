"""The value of a problem at given points."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.compilation import compiled
from jaxfit.core.devices import in_blocks
from jaxfit.core.errors import Failure, InputError
from jaxfit.objective.protocol import Members
from jaxfit.objective.simulated import Data, SimulatedObjective
from jaxfit.objective.traceable import traceable
from jaxfit.simulate.jobs import Mode


@dataclass(frozen=True)
class Evaluation:
    """Arrays and lists with an entry for each point, or plain values where one point was given.

    Attributes:
        name: Of the point.
        value: What `fit` minimises; NaN where it could not be computed.
        chi2: The weighted sum of squares against the data; None for a problem without data.
        failure: Why there is no value or no gradient, or None.
        gradient: If it was asked for: each parameter's name, with the derivative of `value` on linear scale.
    """

    name: Any
    value: Any
    chi2: Any
    failure: Any
    gradient: Any = None
    _predicted: Any = field(default=None, repr=False)  # [point, measurement]

    def _first(self) -> "Evaluation":
        chi2 = None if self.chi2 is None else float(self.chi2[0])
        gradient = self.gradient and {name: float(slopes[0]) for name, slopes in self.gradient.items()}
        return Evaluation(self.name[0], float(self.value[0]), chi2, self.failure[0], gradient)


class PointEvaluator:
    """Keeps its compiled programs. A population is one call."""

    def __init__(self, objective: SimulatedObjective) -> None:
        self.objective = objective
        self._programs: dict[tuple, Callable[..., Any]] = {}
        self._stiff = not objective.traits.defers_stiff_solver
        self.value = traceable(self._traced)

    def __call__(self, names: list[str], theta: np.ndarray, predictions: bool, gradient: bool) -> Evaluation:
        # Sizes are rounded up to three significant bits, so that few programs serve all.
        count, unit = len(theta), 1 << max(len(theta).bit_length() - 3, 0)
        size = -(-count // unit) * unit
        args = self.objective.data, np.pad(theta, ((0, size - count), (0, 0))), np.arange(size) < count
        wishes: dict[str, Any] = {"predictions": predictions, "gradient": gradient, "stiff": self._stiff}
        key = size, *wishes.values()
        if key not in self._programs:
            self._programs[key] = compiled(functools.partial(self.program, **wishes), *args)
        value, chi2, codes, predicted, slopes = jax.tree.map(
            lambda array: np.asarray(array)[:count], self._programs[key](*args)
        )
        if not self._stiff and np.isin(codes, (Failure.NEEDS_STIFF_SOLVER, Failure.NO_GRADIENT)).any():
            self._stiff = True
            return self(names, theta, predictions, gradient)
        causes = np.array([failure.cause or None for failure in Failure], object)[codes].tolist()
        by_name = dict(zip(self.objective.names, slopes.T, strict=True)) if gradient else None
        return Evaluation(names, value, chi2 if self.objective.count else None, causes, by_name, predicted)

    def program(
        self,
        data: Data,
        theta: Array,
        active: Array,
        predictions: bool = False,
        gradient: bool = False,
        stiff: bool = True,
    ) -> tuple:
        objective = self.objective
        if gradient and objective.readout.conditions.system.model._is_random:
            raise InputError("a stochastic model has no gradient")

        def block(theta: Array, active: Array) -> tuple:
            members, slopes = Members(theta, active, jnp.zeros_like(active)), None
            if gradient:
                details, slopes = objective.details_with_gradients(data, members, stiff)
            else:
                details = objective.details(data, members, Mode(None, stiff))
            (value, failure, _), chi2, predicted, simulated = details
            value = jnp.where(failure == Failure.NONE, value, jnp.nan)
            if slopes is not None:
                failure = jnp.where(
                    (failure == Failure.NONE) & ~jnp.isfinite(slopes).all(axis=1),
                    Failure.NO_GRADIENT,
                    failure,
                )
                slopes = jnp.where((failure == Failure.NONE)[:, None], slopes, jnp.nan)
            predicted = jnp.where(simulated[:, None], predicted, jnp.nan)
            return (
                value,
                jnp.where(simulated & jnp.isfinite(chi2), chi2, jnp.nan),
                failure,
                predicted if predictions else None,
                slopes,
            )

        return in_blocks(
            block,
            theta,
            active,
            row_bytes=objective.traits.member_bytes,
            jobs_in_row=objective.traits.member_jobs,
        )

    def _traced(self, theta: Array, gradient: bool) -> tuple[Array, ...]:
        value, *_, slopes = self.program(
            self.objective.data, theta, jnp.ones(len(theta), bool), gradient=gradient
        )
        return (value, slopes) if gradient else (value,)
