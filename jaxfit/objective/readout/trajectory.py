"""The simulation as a user's own residual or cost function sees it."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxfit.core.errors import InputError, unknown
from jaxfit.objective.data.measurements import Shapes
from jaxfit.objective.readout.readout import Probes
from jaxfit.simulate.models.system import System


class Courses:
    """Each of `variables` under each condition at `times`, as probes. `shapes` has those of each stage."""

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
            parts.append(
                (np.full(count, condition), np.repeat(times, sizes), np.full(count, variable), element)
            )
            self.spans[variable, condition] = slice(first, first := first + count)
        self.probes = Probes(*map(np.concatenate, zip(*parts, strict=True)))


class Trajectory:
    """One member's simulation. `simulation["prey"]` is a course in time, as is `simulation["prey", "low"]`.

    Attributes:
        time: The times of those courses.
        predicted, measured, weights: An entry for each measurement, row by row of the data table.
    """

    def __init__(
        self, courses: Courses, numbers: Array, predicted: Array, measured: Array, weights: Array
    ) -> None:
        self._courses, self._numbers = courses, numbers
        self.time, self.predicted, self.measured, self.weights = courses.times, predicted, measured, weights

    def __getitem__(self, key: Any) -> Array:
        courses = self._courses
        variable, *chosen = key if isinstance(key, tuple) else (key,)
        if variable not in courses.variables:
            raise unknown("variable", variable, courses.variables)
        if not chosen and len(courses.conditions) > 1:
            raise InputError(
                f"name the condition too, as in simulation[{variable!r}, {courses.conditions[0]!r}]"
            )
        condition = str(chosen[0]) if chosen else courses.conditions[0]
        if condition not in courses.conditions:
            raise unknown("condition", condition, courses.conditions)
        shapes = {shapes[variable] for shapes in courses.shapes}
        if len(shapes) > 1:
            raise InputError(f"{variable!r} changes its shape between stages; give `times` within one stage")
        return self._numbers[courses.spans[variable, condition]].reshape(len(self.time), *shapes.pop())
