"""A fit, with all that an analysis of it needs."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfit.core.devices import computing_on
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.result import Result
from jaxfit.objective.problem import Problem


class Fitted(NamedTuple):
    result: Result
    parameters: Mapping[str, Parameter]  # as the fit had them
    problem: Problem | None
    function: Any = None  # the objective of `minimize`, in place of a problem
    lack: str = ""  # why there is neither
    folder: str | None = None

    @property
    def value(self) -> float:
        return self.result.best_value

    @property
    def theta(self) -> np.ndarray:
        return np.array([self.result.best_parameters[name] for name in self.parameters])

    @property
    def free(self) -> list[str]:
        """Without the integers, which an analysis holds at their best values."""
        return [name for name, own in self.parameters.items() if not (own.fixed or own.integer)]

    @property
    def objective(self) -> Any:
        if self.lack:
            raise InputError(self.lack)
        return self.problem._points.objective if self.problem else self.function

    @property
    def data(self) -> Any:
        return self.problem._points.data if self.problem else self.objective.data

    def computing(self) -> contextlib.AbstractContextManager:
        return computing_on(self.problem._device if self.problem else None)

    def measured_problem(self, purpose: str) -> Problem:
        if not (self.objective and self.problem and self.objective.count):
            raise InputError(f"{purpose} needs a Problem with measurements, and this fit had none")
        return self.problem
