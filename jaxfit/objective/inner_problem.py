"""Takes the parameters that have a closed form out of a search, and puts their values into its result."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxfit.core.parameters import Parameter, nominal_value
from jaxfit.core.result import Result
from jaxfit.objective.evaluation import Evaluation, PointEvaluator


class InnerProblem:
    def __init__(self, points: PointEvaluator, parameters: Mapping[str, Parameter], solves: bool) -> None:
        free = [name for name, parameter in parameters.items() if not parameter.fixed]
        self._points = (
            points.solving([name for name in free if not parameters[name].integer]) if solves else points
        )
        if len(self._points.objective.solved) == len(free):  # something must be left to search
            self._points = points
        self.objective = self._points.objective
        self.data = self.objective.within(parameters)
        self.searched = dict(parameters)
        for name in self.objective.solved:
            self.searched[name] = Parameter(*[nominal_value(parameters[name])] * 2)
        # Compiled now: after the search it would overshoot a time limit, and delay Ctrl-C.
        if self.objective.solved:
            self._solved(np.zeros((0, len(parameters))))

    def _solved(self, theta: np.ndarray) -> Evaluation:
        """For one point at most, so that one program serves."""
        return self._points([""] * len(theta), theta, details=True, data=self.data, batch=1)

    def _completed_point(self, point: Mapping[str, float]) -> dict[str, float] | None:
        found = self._solved(np.array([list(point.values())]))
        return None if found.failure[0] else dict(zip(point, found._details.theta[0].tolist(), strict=True))

    def completed(self, result: Result, with_starts: bool) -> Result:
        """Where no values are solved for, as at the beginning of a search, they are NaN."""
        if not self.objective.solved:
            return result
        unknown = dict.fromkeys(self.objective.solved, math.nan)
        starts = [
            start._replace(begin=start.begin | unknown, end=start.end | unknown) for start in result._starts
        ]
        if math.isnan(result.best_value):
            return replace(result, _starts=tuple(starts))
        rows = [row for row, start in enumerate(starts) if with_starts and not math.isnan(start.value)]
        for row in rows:
            starts[row] = starts[row]._replace(
                end=self._completed_point(result._starts[row].end) or starts[row].end
            )
        return replace(
            result,
            best_parameters=self._completed_point(result.best_parameters) or result.best_parameters | unknown,
            evaluations=result.evaluations + 1 + len(rows),
            _starts=tuple(starts),
        )
