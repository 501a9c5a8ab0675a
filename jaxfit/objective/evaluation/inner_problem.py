"""Takes the parameters that have a closed form out of a search, and puts their values into its result."""

import math
import time
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from jaxfit.core.compilation import Use
from jaxfit.core.parameters import Parameter, nominal_value
from jaxfit.core.result import Result, with_details
from jaxfit.objective.evaluation.evaluate import Evaluation, PointEvaluator
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.likelihood.terms import with_measurements


class InnerProblem:
    """The inner problem of a hierarchical fit: it solves for scale factors, offsets and noise levels.

    Args:
        unsolved: Parameters that stay in the search, even if they have a closed form.

    Attributes:
        evaluator, objective, data: What the search evaluates. Without `solves`, they are the problem's own.
        searched: The parameters as the search sees them. Those that are solved for are fixed.
    """

    def __init__(
        self,
        evaluator: PointEvaluator,
        parameters: Mapping[str, Parameter],
        solves: bool,
        unsolved: Collection[str] = (),
    ) -> None:
        free = [name for name, parameter in parameters.items() if not parameter.fixed]
        continuous = [name for name in free if not parameters[name].integer and name not in unsolved]
        self.evaluator = evaluator.solving(continuous) if solves else evaluator
        if len(self.evaluator.objective.solved) == len(free):  # something must be left to search
            self.evaluator = evaluator
        self.objective = self.evaluator.objective
        self.data = with_measurements(self.objective.within(parameters), evaluator.data)
        self.searched = dict(parameters)
        for name in self.objective.solved:
            nominal = nominal_value(parameters[name])
            self.searched[name] = Parameter(nominal, nominal)
        # Compile `_evaluate` now. After the search, compiling would overshoot a time limit and delay Ctrl-C.
        if self.objective.solved:
            self._evaluate(np.zeros((0, len(parameters))), Accuracy())

    def _evaluate(self, theta: np.ndarray, accuracy: Accuracy) -> Evaluation:
        """Evaluate one point, or none in order to compile. Both use the same program."""
        data = accuracy.applied_to(self.data)
        return self.evaluator([""] * len(theta), theta, details=True, data=data, batch=1, use=Use.SELDOM)

    def value(self, theta: np.ndarray, accuracy: Accuracy) -> float:
        """Return the value at one vector of all parameters."""
        return float(self._evaluate(theta[None], accuracy).value[0])

    def completed_point(self, point: Mapping[str, float], tightenings: int = 0) -> dict[str, float] | None:
        """Return the point with the values that are solved for, or None if its simulation fails."""
        evaluation = self._evaluate(np.array([list(point.values())]), Accuracy(tightenings))
        if evaluation.failure[0]:
            return None
        return dict(zip(point, evaluation.details.theta[0].tolist(), strict=True))

    def completed(self, result: Result, with_starts: bool, seconds_for_sets: float) -> Result:
        """Fill in the solved values: at the best point, at the ends of the starts, and in the best sets.

        A *start* is one local search, and the *best sets* are the best parameter vectors that a fit has seen.
        The values are NaN wherever they are not computed: at the beginning of a start, at its end unless
        `with_starts` is set, and in the sets for which `seconds_for_sets` do not suffice.
        """
        if not self.objective.solved:
            return result
        unknown = dict.fromkeys(self.objective.solved, math.nan)

        def complete(point: dict[str, float], solves: bool) -> dict[str, float]:
            solved = self.completed_point(point, result.details.tightenings) if solves else None
            return solved or point | unknown

        starts, evaluations = [], result.evaluations
        for start in result.details.starts:
            solves = result.has_point and with_starts and not math.isnan(start.value)
            starts.append(start._replace(begin=start.begin | unknown, end=complete(start.end, solves)))
            evaluations += solves
        if not result.has_point:
            return with_details(result, starts=tuple(starts))
        best = complete(result.best_parameters, solves=True)
        best_sets = [(result.best_value, *best.values())]
        # These simulations are not counted, so that a run has the same count with and without a folder.
        deadline = time.perf_counter() + seconds_for_sets
        for value, *theta in result.details.best_sets[1:]:
            point = complete(dict(zip(best, theta, strict=True)), solves=time.perf_counter() < deadline)
            best_sets.append((value, *point.values()))
        result = with_details(result, starts=tuple(starts), best_sets=tuple(best_sets))
        return replace(result, best_parameters=best, evaluations=evaluations + 1)
