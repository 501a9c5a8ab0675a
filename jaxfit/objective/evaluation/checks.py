"""Evaluates a few points with checks of accuracy that a search has no time for.

- A value is checked as the best value of a fit is; see `settling`.
- Near an optimum, a gradient is a small difference of large terms, and an error that is harmless in the value
  can swamp it. So the tolerances are tightened until the gradient stops changing.
- Where a fitted time lies exactly on another jump or on the start, the solver stops once for both, and can
  give that stop only one derivative. That is common if parameters are round numbers. So the gradient is
  taken a tiny step (a *hair*) beside the point, where each time has its own stop.
"""

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxfit.core.parameters import Parameter
from jaxfit.core.topics import Caveat, Topic
from jaxfit.objective.evaluation.evaluate import Evaluation, PointEvaluator, padded_size
from jaxfit.objective.evaluation.settling import LEAST_RTOL, NUDGE, Accuracy, Verdict, settle, with_tolerances
from jaxfit.simulate.jobs import Tolerances

_MAX_POINTS = 10  # a larger table is taken for a rough survey, whose values are not worth the checks
_WARNING_FACTOR = 100  # a warning is given if a value changes by more than this many times the user's rtol

_LOOSER, _TIGHTER = 30, (1e-2, 1e-4, 1e-6)  # factors of the tolerances, at which a gradient is checked
_AGREEMENT = 1e-3  # two gradients agree if their relative difference, in norm on log scale, is below this

_HAIR = 1e-9  # a share of each parameter: far more than the rounding within which two times are one
_ERROR = 1e-5  # the relative error that is expected of a value or a gradient
_JUMP = 30  # a change is a jump if it exceeds this many times the change over the next hair


@dataclass
class CheckedEvaluator:
    """Evaluates one matrix of points, and checks the accuracy of the results.

    Attributes:
        evaluator: The compiled objective. It is replaced by a tighter one if the values need that.
        rtol: The relative tolerance of `evaluator` before any tightening.
        may_tighten: False if the user has chosen `rtol`. Then a value that has not settled gives a warning.
        has_moving_times: Whether the time of an event or a switch depends on the parameters.
        theta: The points, [point, parameter].
        details, gradient: Whether to fill these fields of the result.
    """

    evaluator: PointEvaluator
    parameters: Mapping[str, Parameter]
    rtol: float
    may_tighten: bool
    has_moving_times: bool
    theta: np.ndarray
    details: bool
    gradient: bool

    def evaluate(self, names: list[str], checks_values: bool) -> Evaluation:
        evaluation = self.evaluator(names, self.theta, self.details, self.gradient)
        traits, are_few = self.evaluator.objective.traits, len(self.theta) <= _MAX_POINTS
        if checks_values and are_few and not traits.is_noisy:
            evaluation = self._with_settled_values(evaluation)
        if not (evaluation.gradient and traits.has_derivatives):
            return evaluation
        theta, gradients = self.theta, _gradients(evaluation)
        if are_few and self.has_moving_times:
            theta = self._moved_off_coincidences(evaluation)
            if not np.array_equal(theta, self.theta, equal_nan=True):
                gradients = _gradients(self._evaluate_again(theta))
        if self.may_tighten:
            gradients = self._settled_gradients(theta, gradients)
        return replace(evaluation, gradient=dict(zip(evaluation.gradient, gradients.T, strict=True)))

    def _evaluate_again(self, theta: np.ndarray, data: Any = None) -> Evaluation:
        """Evaluate with the same batch size and outputs, so that the same compiled program serves."""
        batch = padded_size(len(self.theta))
        return self.evaluator([""] * len(theta), theta, self.details, self.gradient, data, batch)

    def _with_settled_values(self, evaluation: Evaluation) -> Evaluation:
        rows = zip(evaluation.name, self.theta, evaluation.value.tolist(), strict=True)
        verdicts = [self._verdict(name, point, value) for name, point, value in rows]
        tightenings = max((verdict.tightenings for verdict in verdicts), default=0)
        if tightenings and self.may_tighten:
            self.evaluator = self.evaluator.at(Accuracy(tightenings))
            evaluation = self.evaluator(evaluation.name, self.theta, self.details, self.gradient)
        elif tightenings:
            self._warn_of_chosen_rtol(evaluation, verdicts)
        ranges = [verdict.value_range for verdict in verdicts]
        return replace(evaluation, value_range=ranges) if any(ranges) else evaluation

    def _verdict(self, name: str, point: np.ndarray, value: float) -> Verdict:
        if not np.isfinite(value):
            return Verdict(0, value)
        parameters = self.parameters.values()
        is_free = np.array([not (parameter.fixed or parameter.integer) for parameter in parameters], bool)
        # The cosine gives each parameter another change, without random numbers.
        nudged = (1 + NUDGE * is_free * np.cos(np.arange(len(is_free)))) * point

        def value_at(accuracy: Accuracy, point: np.ndarray = point) -> float:
            return float(self._evaluate_again(point[None], accuracy.applied_to(self.evaluator.data)).value[0])

        verdict = settle(value, 0, self.rtol, value_at, lambda: value_at(Accuracy(), nudged))
        if verdict.value_range:
            warnings.warn(verdict.caveat(f"the value at the point {name!r}"), stacklevel=2)
        return verdict

    def _warn_of_chosen_rtol(self, evaluation: Evaluation, verdicts: list[Verdict]) -> None:
        for name, value, verdict in zip(evaluation.name, evaluation.value.tolist(), verdicts, strict=True):
            change = abs(verdict.value - value)
            if verdict.tightenings and change > _WARNING_FACTOR * self.rtol * abs(verdict.value):
                text = (
                    f"the value at the point {name!r} has not settled at rtol {self.rtol:g}: tighter "
                    f"tolerances give {verdict.value:.7g}. Leave rtol out to get that"
                )
                warnings.warn(Caveat(Topic.VALUE_UNSETTLED, text), stacklevel=2)

    def _settled_gradients(self, theta: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Check each gradient at a looser tolerance. If that disagrees, tighten until two in a row agree."""

        def gradients_at(factor: float, rows: np.ndarray) -> np.ndarray:
            def scaled(old: Tolerances) -> Tolerances:
                return old._replace(rtol=np.maximum(factor * old.rtol, LEAST_RTOL), atol=factor * old.atol)

            return _gradients(self._evaluate_again(theta[rows], with_tolerances(self.evaluator.data, scaled)))

        def differ(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
            sizes, current = np.where(theta[rows] == 0, 1, abs(theta[rows])), gradients[rows]
            with np.errstate(over="ignore", invalid="ignore"):
                error, norm = np.linalg.norm([sizes * (others - current), sizes * current], axis=2)
            return ~(error <= _AGREEMENT * norm)

        rows = np.flatnonzero(np.isfinite(gradients).all(axis=1))  # those that have not settled yet
        if rows.size:
            rows = rows[differ(rows, gradients_at(_LOOSER, rows))]
        for factor in _TIGHTER:
            if not rows.size:
                break
            tighter = gradients_at(factor, rows)
            is_finite, has_moved = np.isfinite(tighter).all(axis=1), differ(rows, tighter)
            gradients[rows[is_finite]] = tighter[is_finite]
            rows = rows[is_finite & has_moved]
        return gradients

    def _moved_off_coincidences(self, evaluation: Evaluation) -> np.ndarray:
        """Return `theta`, with a point moved by a hair where its gradient jumps and its value does not."""
        theta, parameters = self.theta, self.parameters.values()
        widths = np.array([parameter.upper - parameter.lower for parameter in parameters])
        is_integer = np.array([parameter.integer for parameter in parameters], bool)
        # A fixed parameter may be a flag that the model tests with `==`, so it moves only if none is free.
        moves = ~is_integer & ((widths > 0) | ~widths.any())
        sizes = np.where(theta != 0, abs(theta), np.where(widths < np.inf, widths, 1)) * moves
        hair = _HAIR * sizes * (1.5 + np.cos(np.arange(len(widths))) / 2)  # uneven, so that times move apart

        def as_rows(evaluation: Evaluation) -> np.ndarray:
            return np.column_stack([evaluation.value, _gradients(evaluation) * sizes])

        def norms(rows: np.ndarray) -> np.ndarray:
            """Return two columns: the size of the value, and that of the gradient."""
            return np.column_stack([abs(rows[:, 0]), abs(rows[:, 1:]).max(axis=1, initial=0)])

        # A point is undecided until nothing changes over a hair, or a side is found on which the value is
        # continuous. It moves to that side if the gradient jumps there.
        beside = functools.cache(lambda hairs: as_rows(self._evaluate_again(theta + hairs * hair)))
        here, moved = as_rows(evaluation), theta.copy()
        is_undecided, errors = np.isfinite(here).all(axis=1), _ERROR * norms(here)
        for side in (1, -1):
            if is_undecided.any():
                is_undecided &= ~(norms(here - beside(side)) <= errors).all(axis=1)
            if not is_undecided.any():
                break
            smooth = errors + _JUMP * norms(beside(side) - beside(2 * side))
            value_holds, gradient_holds = (norms(here - beside(side)) <= smooth).T
            # Where the value jumps, as when a dose passes a measurement, that side belongs to another branch.
            is_usable = is_undecided & value_holds & np.isfinite(beside(side)).all(axis=1)
            moved[is_usable & ~gradient_holds] += side * hair[is_usable & ~gradient_holds]
            is_undecided &= ~is_usable
        return moved


def _gradients(evaluation: Evaluation) -> np.ndarray:
    """Return the gradients as a matrix [point, parameter]."""
    return np.array(list(evaluation.gradient.values())).T
