"""The value of a problem at given points."""

import copy
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.compilation import Use, compiled
from jaxfit.core.devices import in_blocks, placement
from jaxfit.core.errors import Failure, InputError
from jaxfit.objective.detailed import DetailedObjective
from jaxfit.objective.evaluation.gpu_trial import try_gpu
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.evaluation.traceable import traceable
from jaxfit.objective.likelihood.terms import with_measurements
from jaxfit.objective.protocol import Members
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
        nllh: The negative log-likelihood, without priors and penalties; None where there is no noise model.
        device: Where it was computed, `"cpu"` or the GPU's name.
        value_range: Where no tolerance settles the value, as in a chaotic model: its least and its greatest.
        warnings: All that were given while the problem was read, and by this call.
        warning_codes: A short code for the topic of each warning.
        details: The `PointDetails`, where jaxfit's own modules have asked for them.
    """

    name: Any
    value: Any
    chi2: Any
    failure: Any
    gradient: Any = None
    nllh: Any = None
    device: str = "cpu"
    value_range: Any = None
    details: Any = field(default=None, repr=False)
    warnings: list[str] = field(default_factory=list)
    warning_codes: list[str] = field(default_factory=list, repr=False)

    def _first(self) -> "Evaluation":  # HANDOVER
        return first_point(self)

    _details = property(lambda self: self.details)  # HANDOVER


def first_point(evaluation: Evaluation) -> Evaluation:
    """Return plain numbers in place of the arrays, for a user who has given one point."""
    chi2, nllh = (
        None if values is None else float(values[0]) for values in (evaluation.chi2, evaluation.nllh)
    )
    gradient = evaluation.gradient and {
        name: float(slopes[0]) for name, slopes in evaluation.gradient.items()
    }
    value_range = evaluation.value_range and evaluation.value_range[0]
    return Evaluation(
        evaluation.name[0],
        float(evaluation.value[0]),
        chi2,
        evaluation.failure[0],
        gradient,
        nllh,
        evaluation.device,
        value_range,
    )


class PointDetails(NamedTuple):
    predicted: Any  # [point, measurement]
    costs: Any  # [point, measurement]
    theta: Any  # [point, parameter], with the values that have been solved for
    residuals: Any  # [point, measurement], in units of the noise
    precisions: Any  # [point, measurement]


def padded_size(count: int) -> int:
    """Rounded up to three significant bits, so that few programs serve all."""
    unit = 1 << max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit


class PointEvaluator:
    """Keeps its compiled programs. A population is one call."""

    def __init__(self, objective: DetailedObjective) -> None:
        self.objective, self.data = objective, objective.data
        self._programs: dict[tuple, Callable[..., Any]] = {}
        self._stiff = not objective.traits.defers_stiff_solver
        self.value = traceable(functools.partial(self._traced, self.data))
        self._variants: dict[DetailedObjective, PointEvaluator] = {objective: self}

    def solving(self, candidates: Collection[str]) -> "PointEvaluator":
        """As `DetailedObjective.solving`."""
        variant = self.objective.solving(candidates)
        if variant not in self._variants:
            self._variants[variant] = PointEvaluator(variant)
        return self._variants[variant].measuring(self.data)

    def measuring(self, data: Any) -> "PointEvaluator":
        """The same programs, for the measured values, the weights and the tolerances of `data`."""
        return self._with_data(with_measurements(self.data, data))

    def at(self, accuracy: Accuracy) -> "PointEvaluator":
        """The same programs, with other tolerances."""
        return self._with_data(accuracy.applied_to(self.data))

    def _with_data(self, data: Any) -> "PointEvaluator":
        other = copy.copy(self)
        other.data = data
        other.value = traceable(functools.partial(self._traced, data))
        return other

    def __call__(
        self,
        names: list[str],
        theta: np.ndarray,
        details: bool = False,
        gradient: bool = False,
        data: Any = None,
        batch: int = 0,
        use: Use = Use.MOST,
    ) -> Evaluation:
        count, size = len(theta), max(padded_size(len(theta)), batch)
        objective = self.objective
        args = (
            data or self.data,
            np.pad(theta, ((0, size - count), (0, 0)), "edge") if count else np.ones((size, theta.shape[1])),
            np.arange(size) < count,
        )
        wishes: dict[str, Any] = {"details": details, "gradient": gradient, "stiff": self._stiff}
        key = size, use, placement(), *wishes.values()
        if key not in self._programs:
            try_gpu(objective, args[0], theta, Mode("reverse" if gradient else None, self._stiff))
            self._programs[key] = compiled(functools.partial(self.program, **wishes), *args, use=use)
        value, chi2, nllh, codes, particulars, slopes = jax.tree.map(
            lambda array: np.asarray(array)[:count], self._programs[key](*args)
        )
        if not self._stiff and np.isin(codes, (Failure.NEEDS_STIFF_SOLVER, Failure.NO_GRADIENT)).any():
            self._stiff = True
            return self(names, theta, details, gradient, data, batch, use)
        causes = np.array([failure.cause or None for failure in Failure], object)[codes].tolist()
        by_name = dict(zip(self.objective.names, slopes.T, strict=True)) if gradient else None
        chi2, nllh = chi2 if objective.count else None, nllh if objective.has_likelihood else None
        return Evaluation(names, value, chi2, causes, by_name, nllh, placement().name, details=particulars)

    def program(
        self,
        data: Any,
        theta: Array,
        active: Array,
        details: bool = False,
        gradient: bool = False,
        stiff: bool = True,
    ) -> tuple:
        objective = self.objective
        if gradient and objective.traits.is_noisy:
            raise InputError("a stochastic model has no gradient")

        def block(theta: Array, active: Array) -> tuple:
            members, slopes = Members(theta, active, jnp.zeros_like(active)), None
            if gradient:
                found, slopes = objective.details_with_gradients(data, members, stiff)
            else:
                found = objective.details(data, members, Mode(None, stiff))
            value, failure = found.values.value, found.values.verdict
            value = jnp.where(failure == Failure.NONE, value, jnp.nan)
            if slopes is not None:
                failure = jnp.where(
                    (failure == Failure.NONE) & ~jnp.isfinite(slopes).all(axis=1),
                    Failure.NO_GRADIENT,
                    failure,
                )
                slopes = jnp.where((failure == Failure.NONE)[:, None], slopes, jnp.nan)
            totals = (
                jnp.where(found.simulated & jnp.isfinite(total), total, jnp.nan)
                for total in (found.chi2, found.nllh)
            )
            predicted, costs, *scatter = (
                jnp.where(found.simulated[:, None], own, jnp.nan)
                for own in (found.predicted, found.costs, found.residuals, found.precisions)
            )
            return (
                value,
                *totals,
                failure,
                PointDetails(predicted, costs, found.theta, *scatter) if details else None,
                slopes,
            )

        return in_blocks(
            block,
            theta,
            active,
            row_bytes=objective.traits.member_bytes,
            jobs_in_row=objective.traits.member_jobs,
        )

    def _traced(self, data: Any, theta: Array, gradient: bool) -> tuple[Array, ...]:
        value, *_, slopes = self.program(data, theta, jnp.ones(len(theta), bool), gradient=gradient)
        return (value, slopes) if gradient else (value,)
