"""Takes the parameters that have a closed form out of a search, and puts their values into its result."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxfit.core.compilation import Use
from jaxfit.core.parameters import Parameter, nominal_value
from jaxfit.core.result import Result, Rows, with_details
from jaxfit.objective.evaluation.evaluate import Evaluation, PointEvaluator
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.likelihood.terms import with_measurements


class InnerProblem:
    def __init__(self, points: PointEvaluator, parameters: Mapping[str, Parameter], solves: bool) -> None:
        free = [name for name, parameter in parameters.items() if not parameter.fixed]
        self.evaluator = (
            points.solving([name for name in free if not parameters[name].integer]) if solves else points
        )
        if len(self.evaluator.objective.solved) == len(free):  # something must be left to search
            self.evaluator = points
        self.objective = self.evaluator.objective
        self.data = with_measurements(self.objective.within(parameters), points.data)
        self.searched = dict(parameters)
        for name in self.objective.solved:
            self.searched[name] = Parameter(*[nominal_value(parameters[name])] * 2)
        # Compiled now: after the search it would overshoot a time limit, and delay Ctrl-C.
        if self.objective.solved:
            self._solved(np.zeros((0, len(parameters))))

    def _solved(self, theta: np.ndarray, accuracy: Accuracy = Accuracy()) -> Evaluation:  # noqa: B008
        """For one point at most, so that one program serves."""
        data = accuracy.applied_to(self.data)
        return self.evaluator([""] * len(theta), theta, details=True, data=data, batch=1, use=Use.SELDOM)

    def value(self, theta: np.ndarray, accuracy: Accuracy) -> float:
        """At one vector of all parameters."""
        return float(self._solved(theta[None], accuracy).value[0])

    def completed_point(self, point: Mapping[str, float], tightenings: int = 0) -> dict[str, float] | None:
        found = self._solved(np.array([list(point.values())]), Accuracy(tightenings))
        return None if found.failure[0] else dict(zip(point, found.details.theta[0].tolist(), strict=True))

    def completed(self, result: Result, with_starts: bool, seconds_for_sets: float) -> Result:
        """Where no values are solved for, as at the beginning of a search, they are NaN."""
        if not self.objective.solved:
            return result
        unknown = dict.fromkeys(self.objective.solved, math.nan)
        starts = [
            start._replace(begin=start.begin | unknown, end=start.end | unknown)
            for start in result.details.starts
        ]
        if not result.has_point:
            return with_details(result, starts=tuple(starts))
        rows = [row for row, start in enumerate(starts) if with_starts and not math.isnan(start.value)]
        for row in rows:
            starts[row] = starts[row]._replace(
                end=self.completed_point(result.details.starts[row].end, result.details.tightenings)
                or starts[row].end
            )
        best = (
            self.completed_point(result.best_parameters, result.details.tightenings)
            or result.best_parameters | unknown
        )
        best_sets = ((result.best_value, *best.values()), *self._other_sets(result, seconds_for_sets))
        return replace(
            with_details(result, starts=tuple(starts), best_sets=best_sets),
            best_parameters=best,
            evaluations=result.evaluations + 1 + len(rows),
        )

    def _other_sets(self, result: Result, seconds: float) -> Rows:
        """Their simulations are not counted, so that a run has the same count with and without a folder."""
        deadline, rows = time.perf_counter() + seconds, []
        for value, *theta in result.details.best_sets[1:]:
            point = dict(zip(result.best_parameters, theta, strict=True))
            whole = (
                self.completed_point(point, result.details.tightenings)
                if time.perf_counter() < deadline
                else None
            )
            rows.append((value, *(whole or point | dict.fromkeys(self.objective.solved, math.nan)).values()))
        return tuple(rows)
