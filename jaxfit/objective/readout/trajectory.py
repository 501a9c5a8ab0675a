"""The simulation as a user's own residual or cost function sees it."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxfit.core.errors import InputError, unknown
from jaxfit.objective.data.measurements import Shapes
from jaxfit.objective.likelihood.terms import Data
from jaxfit.objective.readout.readout import Probes, join
from jaxfit.simulate.models.system import System


class CourseProbes:
    """The probes for whole time courses: each of `variables`, under each condition, at all `times`.

    Attributes:
        shapes: For each time, the shapes of the variables, which may differ between the model's stages.
        spans: For each variable and condition, where its course lies among the `probes`.
    """

    def __init__(
        self,
        system: System,
        shapes: Sequence[Shapes],
        variables: Sequence[str],
        conditions: Sequence[str],
        times: np.ndarray,
    ) -> None:
        self.conditions, self.times, self.variables = list(conditions), times, variables
        self.shapes = [shapes[stage] for stage in system.stage_of(times)]
        self.spans: dict[tuple[str, str], slice] = {}
        parts, first = [], 0
        for condition, variable in itertools.product(conditions, variables):
            sizes = np.array([math.prod(shapes[variable]) for shapes in self.shapes])
            count = int(sizes.sum())
            element = np.arange(count) - np.repeat(np.cumsum(sizes) - sizes, sizes)
            time = np.repeat(times, sizes)
            parts.append(Probes(np.full(count, condition), time, np.full(count, variable), element))
            self.spans[variable, condition] = slice(first, first + count)
            first += count
        self.probes = join(parts)


class Trajectory:
    """One simulation, as the functions `residuals`, `cost` and `subject_to` of a `Problem` receive it.

    `simulation["prey"]` is the time course of a state or an observable, with the time as its first axis. In a
    problem with several conditions, name the condition too: `simulation["prey", "low"]`. An unknown name
    raises `InputError`.

    Attributes:
        time: The times of those courses.
        predicted: The model's value for each measurement, row by row of the data table.
        measured: The measurements, in the same order.
        weights: 1 / SD for each measurement.

    Example:
        >>> def cost(simulation, p):
        ...     return (simulation["A"][-1] - 1.0) ** 2
        >>> model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, initial={"A": 8.0})
        >>> problem = jaxfit.Problem(model, parameters={"k": (0.1, 10)}, cost=cost, times=[0, 1])
        >>> round(problem.evaluate({"k": np.log(2)}).value, 4)
        9.0
    """

    def __init__(self, courses: CourseProbes, numbers: Array, predicted: Array, data: Data) -> None:
        self._courses, self._numbers, self.time = courses, numbers, courses.times
        self.predicted, self.measured, self.weights = predicted, data.measured, data.weights

    def __getitem__(self, key: Any) -> Array:
        courses = self._courses
        variable, *conditions = key if isinstance(key, tuple) else (key,)
        if variable not in courses.variables:
            raise unknown("variable", variable, courses.variables)
        if not conditions and len(courses.conditions) > 1:
            raise InputError(
                f"name the condition too, as in simulation[{variable!r}, {courses.conditions[0]!r}]"
            )
        condition = str(conditions[0]) if conditions else courses.conditions[0]
        if condition not in courses.conditions:
            raise unknown("condition", condition, courses.conditions)
        shapes = {shapes[variable] for shapes in courses.shapes}
        if len(shapes) > 1:
            raise InputError(f"{variable!r} changes its shape between stages; give `times` within one stage")
        return self._numbers[courses.spans[variable, condition]].reshape(len(self.time), *shapes.pop())
