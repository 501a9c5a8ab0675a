"""Compiles and runs an objective for given points, and holds the result that `Problem.evaluate` returns."""

import copy
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.compilation import Use
from jaxfit.core.devices import in_blocks, placement
from jaxfit.core.errors import Failure, InputError
from jaxfit.objective.detailed import DetailedObjective
from jaxfit.objective.evaluation.gpu_trial import try_gpu
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.evaluation.traceable import traceable
from jaxfit.objective.likelihood.terms import with_measurements
from jaxfit.objective.protocol import Members
from jaxfit.programs.compiler import compiled
from jaxfit.simulate.jobs import Mode


@dataclass(frozen=True)
class Evaluation:
    """The result of `Problem.evaluate`.

    For one point, the attributes are plain values. For a table of points, `name`, `value`, `chi2`,
    `failure`, `nllh`, `value_range` and each derivative are arrays or lists with an entry for each point.

    Attributes:
        name: The name of the point.
        value: What `fit` minimises, or NaN if it could not be computed.
        chi2: The weighted sum of squares against the data, or None for a problem without data.
        failure: The reason why there is no value or no gradient, or None.
        gradient: If it was asked for, the derivative of `value` by each parameter on linear scale, by name.
        nllh: The negative log-likelihood without priors and penalties, or None if there is no noise model.
        device: Where it was computed: `"cpu"`, or the name of the GPU.
        value_range: The least and the greatest value, if no tolerance settles it, as in a chaotic model.
        warnings: The warnings that were given while the problem was read, and by this call.
        warning_codes: A short code for the topic of each warning.
        details: For jaxfit's own modules. It is None in what `evaluate` returns.

    Example:
        >>> model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, initial={"A": 8.0})
        >>> problem = jaxfit.Problem(model, {"time": [1, 2], "A": [4.0, 2.0]}, {"k": (0.1, 10)})
        >>> evaluation = problem.evaluate({"k": 1.0})
        >>> round(evaluation.value, 3), evaluation.failure
        (1.959, None)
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


def first_point(evaluation: Evaluation) -> Evaluation:
    """Return plain numbers in place of the arrays, for a user who has given one point."""
    gradient = evaluation.gradient
    return replace(
        evaluation,
        name=evaluation.name[0],
        value=float(evaluation.value[0]),
        chi2=None if evaluation.chi2 is None else float(evaluation.chi2[0]),
        failure=evaluation.failure[0],
        gradient=gradient and {name: float(slopes[0]) for name, slopes in gradient.items()},
        nllh=None if evaluation.nllh is None else float(evaluation.nllh[0]),
        value_range=evaluation.value_range and evaluation.value_range[0],
    )


def padded_size(count: int) -> int:
    """Round a number of points up to three significant bits, so that few programs serve all."""
    unit = 1 << max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit


class PointEvaluator:
    """Evaluates an objective at a matrix of points, in one call of a compiled program.

    Attributes:
        data: The measurements and tolerances that it uses. Copies with other data share its programs.
        value: The value at one vector, as a function that JAX can transform.
    """

    def __init__(self, objective: DetailedObjective) -> None:
        self.objective, self.data = objective, objective.data
        self._programs: dict[tuple, Callable[..., Any]] = {}
        self._stiff = not objective.traits.defers_stiff_solver  # whether programs hold the stiff solver
        self.value = traceable(functools.partial(self._traced, self.data))
        self._variants: dict[DetailedObjective, PointEvaluator] = {objective: self}

    def solving(self, candidates: Collection[str]) -> "PointEvaluator":
        """Return the evaluator of `DetailedObjective.solving`, with the same measurements."""
        variant = self.objective.solving(candidates)
        if variant not in self._variants:
            self._variants[variant] = PointEvaluator(variant)
        return self._variants[variant].measuring(self.data)

    def measuring(self, data: Any) -> "PointEvaluator":
        """Return a copy with the measured values, the weights and the tolerances of `data`."""
        return self._with_data(with_measurements(self.data, data))

    def at(self, accuracy: Accuracy) -> "PointEvaluator":
        """Return a copy with other tolerances."""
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
        """Evaluate each row of `theta`, [point, parameter]. A program is compiled when it is first needed.

        Args:
            names: The name of each point.
            details, gradient: Whether to fill these fields of the result.
            data: The data to use in place of the attribute `data`.
            batch: The least number of points to compile for, so that calls with fewer share a program.
            use: How often the program will run, which decides how much effort its compilation is worth.
        """
        objective, count = self.objective, len(theta)
        size = max(padded_size(count), batch)
        data, padding = data or self.data, ((0, size - count), (0, 0))
        padded = np.pad(theta, padding, "edge") if count else np.ones((size, theta.shape[1]))
        args = data, padded, np.arange(size) < count
        key = size, use, placement(), details, gradient, self._stiff
        if key not in self._programs:
            try_gpu(objective, data, theta, Mode("reverse" if gradient else None, self._stiff))
            program = functools.partial(self._program, details=details, gradient=gradient, stiff=self._stiff)
            digest = objective.digest
            description = digest and ("points", digest, details, gradient, self._stiff)
            self._programs[key] = compiled(program, *args, use=use, description=description)
        value, chi2, nllh, codes, point_details, slopes = jax.tree.map(
            lambda array: np.asarray(array)[:count], self._programs[key](*args)
        )
        if not self._stiff and np.isin(codes, (Failure.NEEDS_STIFF_SOLVER, Failure.NO_GRADIENT)).any():
            self._stiff = True  # from now on, its programs hold the stiff solver too
            return self(names, theta, details, gradient, data, batch, use)
        return Evaluation(
            name=names,
            value=value,
            chi2=chi2 if objective.count else None,
            failure=np.array([failure.cause or None for failure in Failure], object)[codes].tolist(),
            gradient=dict(zip(objective.names, slopes.T, strict=True)) if gradient else None,
            nllh=nllh if objective.has_likelihood else None,
            device=placement().name,
            details=point_details,
        )

    def _program(
        self, data: Any, theta: Array, active: Array, details: bool, gradient: bool, stiff: bool
    ) -> tuple:
        """Compute the value, chi2, nllh, `Failure`, `PointDetails` and gradient of each point.

        Whatever could not be computed is NaN.
        """
        objective = self.objective
        if gradient and objective.traits.is_noisy:
            raise InputError("a stochastic model has no gradient")

        def block(theta: Array, active: Array) -> tuple:
            members, slopes = Members(theta, active, jnp.zeros_like(active)), None
            if gradient:
                result, slopes = objective.details_with_gradients(data, members, stiff)
            else:
                result = objective.details(data, members, Mode(None, stiff))
            failure = result.values.verdict
            value = jnp.where(failure == Failure.NONE, result.values.value, jnp.nan)
            if slopes is not None:
                lacks_gradient = (failure == Failure.NONE) & ~jnp.isfinite(slopes).all(axis=1)
                failure = jnp.where(lacks_gradient, Failure.NO_GRADIENT, failure)
                slopes = jnp.where((failure == Failure.NONE)[:, None], slopes, jnp.nan)
            chi2, nllh = (
                jnp.where(result.simulated & jnp.isfinite(total), total, jnp.nan)
                for total in (result.chi2, result.nllh)
            )
            has_rows = result.simulated[:, None]
            points = jax.tree.map(lambda rows: jnp.where(has_rows, rows, jnp.nan), result.points)
            return value, chi2, nllh, failure, points if details else None, slopes

        traits = objective.traits
        return in_blocks(block, theta, active, row_bytes=traits.member_bytes, jobs_in_row=traits.member_jobs)

    def _traced(self, data: Any, theta: Array, gradient: bool) -> tuple[Array, ...]:
        active = jnp.ones(len(theta), bool)
        value, *_, slopes = self._program(data, theta, active, details=False, gradient=gradient, stiff=True)
        return (value, slopes) if gradient else (value,)
