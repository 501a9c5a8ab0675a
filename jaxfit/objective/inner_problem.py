"""Takes the parameters that have a closed form out of a search, and puts their values into its result."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxfit.core.parameters import Parameter, nominal_value
from jaxfit.core.result import Result
from jaxfit.objective.evaluation import PointEvaluator


class InnerProblem:
    def __init__(self, points: PointEvaluator, parameters: Mapping[str, Parameter], solves: bool) -> None:
        free = [name for name, parameter in parameters.items() if not parameter.fixed]
        self._points = points.solving(free) if solves else points
        if len(self._points.objective.solved) == len(free):  # something must be left to search
            self._points = points
        self.objective = self._points.objective
        self.data = self.objective.within(parameters)
        self.searched = dict(parameters)
        for name in self.objective.solved:
            self.searched[name] = Parameter(*[nominal_value(parameters[name])] * 2)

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
        points = [result.best_parameters, *(result._starts[row].end for row in rows)]
        theta = np.array([list(point.values()) for point in points])
        found = self._points([""] * len(theta), theta, details=True, gradient=False, data=self.data)
        best, *ends = (dict(zip(self.searched, own, strict=True)) for own in found._details.theta.tolist())
        for row, end, failure in zip(rows, ends, found.failure[1:], strict=True):
            starts[row] = starts[row] if failure else starts[row]._replace(end=end)
        return replace(
            result, best_parameters=best, evaluations=result.evaluations + len(theta), _starts=tuple(starts)
        )
