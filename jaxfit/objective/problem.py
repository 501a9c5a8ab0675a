"""A fitting problem: a model, its parameters, and what it is compared with."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import jax
import numpy as np

from jaxfit.core.compilation import float64
from jaxfit.core.errors import InputError, as_positive, unknown
from jaxfit.core.parameters import Parameter, ParameterSpec, declare, nominal_value, revise
from jaxfit.objective.conditions import Conditions
from jaxfit.objective.evaluation import Evaluation, PointEvaluator
from jaxfit.objective.measurements import Measurements, data_table, element_label, read_measurements
from jaxfit.objective.points import as_matrix, read_points
from jaxfit.objective.simulated import OBJECTIVES, SimulatedObjective, Terms
from jaxfit.objective.time_courses import TimeCourses, as_times, time_courses
from jaxfit.objective.trajectory import Courses
from jaxfit.simulate.jobs import Tolerances
from jaxfit.simulate.model import ODE
from jaxfit.simulate.settings import choose_settings

_LEAST_RTOL = 1e-14


class Problem:
    """What `fit` minimises: by default chi2, the sum of ((model - data) / SD)².

    Args:
        model: An `ODE`.
        data: A CSV file, a DataFrame or a mapping of arrays, with the columns `time`, one for each measured
            state or observable, and optionally `<name>_SD` or `<name>_weight`, and `condition`.
        parameters: Each is a pair of bounds, a distribution, a `Parameter`, or a number that stays fixed.
        conditions: For each condition, the values that it gives to names in `p` and to initial states.
            A value is a number or the name of a parameter.
        residuals: A function of `(simulation, p)`, whose squares are summed in place of chi2.
        cost: A function of `(simulation, p)` that gives the value itself.
        times: The times of `simulation`. By default, those of the data.
        penalty: A function of `p` that is added to the sum of squares or to `cost`.
        objective: `"chi2"`, or `"rmsd"` for the root of the mean square.
        engine: `"lanes"`, `"diffrax"`, or `"auto"` for lanes wherever the solver allows.
        solver: A name, or one of diffrax's solvers.
        rtol, atol: The tolerances of every reported value. By default `atol` follows the data's size.
        max_steps: A simulation that needs more has failed.
        controller, dt0: A step-size controller and a first step, for the engine `"diffrax"`.
        note: Shown beside every result of the command line, as for synthetic data.
    """

    def __init__(
        self,
        model: ODE,
        data: Any = None,
        parameters: Mapping[str, ParameterSpec] | None = None,
        *,
        conditions: Mapping[Any, Mapping[str, float | str]] | None = None,
        residuals: Callable[..., Any] | None = None,
        cost: Callable[..., Any] | None = None,
        times: Any = None,
        penalty: Callable[..., Any] | None = None,
        objective: str = "chi2",
        engine: str = "auto",
        solver: Any = "auto",
        rtol: float = 1e-8,
        atol: float | None = None,
        max_steps: int = 20_000,
        controller: Any = None,
        dt0: float | None = None,
        note: str = "",
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        if not isinstance(model, ODE):
            raise InputError(f"the model must be a jaxfit.ODE, not {type(model).__name__}")
        self.model, self.note = model, note
        self.parameters: Mapping[str, Parameter] = MappingProxyType(
            declare({} if parameters is None else parameters)
        )
        self._settings = choose_settings(engine, solver, max_steps, controller, dt0)
        terms = _checked_terms(Terms(objective, residuals, cost, penalty))
        with float64():
            self._conditions = Conditions(model, list(self.parameters), conditions)
            system, known = self._conditions.system, list(self._conditions.settings) or None
            self._measurements = Measurements.none()
            if data is not None:
                # A file is read once, so that `replace` works wherever it has gone since.
                table = self._arguments["data"] = data_table(data, system.variables)
                self._measurements = read_measurements(table, system.starts, system.variable_shapes, known)
            self._times = np.unique(self._measurements.time) if times is None else as_times(times, model.t0)
            self._tolerances = self._choose_tolerances(rtol, atol)
            self._evaluator = self._build(terms)

    def _choose_tolerances(self, rtol: Any, atol: Any) -> Tolerances:
        rtol = as_positive(rtol, "rtol")
        if not _LEAST_RTOL <= rtol < 1:
            raise InputError(f"rtol must be from {_LEAST_RTOL:g} to below 1, not {rtol:g}")
        if atol is None:
            # A model in mol/l has states near 1e-9, which any fixed tolerance would overlook.
            measured = self._measurements
            sizes = [abs(measured.value[measured.variable == name]).max() for name in set(measured.variable)]
            nominal = np.array([[nominal_value(parameter) for parameter in self.parameters.values()]])

            def initial(theta: Any) -> Any:
                args = self._conditions.arguments(theta, self._condition_names)[0]
                return jax.vmap(self._conditions.system.initial_state)(args)

            states = abs(np.asarray(jax.jit(initial)(nominal))).swapaxes(0, 1)
            sizes += list(states.reshape(len(states), -1).max(axis=1))
            atol = 1e-2 * rtol * min([1.0, *(size for size in sizes if size > 0)])
        limits: Any = rtol, as_positive(atol, "atol"), np.int32(self._settings.max_steps)
        return Tolerances(*limits)

    @property
    def _condition_names(self) -> list[str]:
        in_data = dict.fromkeys(self._measurements.condition.tolist())
        return list(self._conditions.settings) or list(in_data) or [""]

    def _build(self, terms: Terms) -> PointEvaluator | None:
        courses = None
        if terms.residuals or terms.cost:
            if not self._times.size:
                raise InputError("a residual or cost function needs `data`, or the `times` to simulate")
            courses = Courses(self._conditions.system, self._condition_names, self._times)
        elif not self._measurements.time.size:
            return None
        return PointEvaluator(
            SimulatedObjective(
                self._conditions, self._settings, self._tolerances, self._measurements, courses, terms
            )
        )

    @property
    def _points(self) -> PointEvaluator:
        if self._evaluator is None:
            raise InputError("the problem has no data, and no residual or cost function, so it has no value")
        return self._evaluator

    def replace(
        self,
        *,
        fix: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        **changes: Any,
    ) -> "Problem":
        """A copy in which some parameters are fixed or re-bounded, or any argument is replaced."""
        for name in changes:
            if name not in self._arguments:
                raise unknown("argument", name, self._arguments, "Problem.replace")
        arguments = self._arguments | changes
        arguments["parameters"] = revise(declare(arguments["parameters"] or {}), fix, bounds)
        return Problem(**arguments)

    def evaluate(self, points: Any = None) -> Evaluation:
        """The value at one point (a mapping or a result) or at many (a table), even outside the bounds.

        A parameter that is not given takes its nominal value.
        """
        given = read_points(points, self.parameters)
        found = self._evaluate(given)
        return found._first() if given.single else found

    def _evaluate(self, points: Any, predictions: bool = False) -> Evaluation:
        given = read_points(points, self.parameters)
        with float64():
            return self._points(given.names, as_matrix(given, self.parameters), predictions)

    def _measurement_columns(self) -> dict[str, list]:
        system, data = self._conditions.system, self._measurements
        entries = zip(data.variable.tolist(), system.stage_of(data.time), data.element, strict=True)
        return {
            **({"condition": data.condition.tolist()} if any(data.condition) else {}),
            "time": data.time.tolist(),
            "variable": [
                element_label(name, system.variable_shapes[stage][name], at) for name, stage, at in entries
            ],
            "measurement": data.value.tolist(),
            "weight": data.weight.tolist(),
        }

    def simulate(
        self,
        points: Any = None,
        *,
        times: Any = None,
        condition: str | None = None,
        variables: Sequence[str] | None = None,
    ) -> Any:
        """A DataFrame with `time`, the variables, and `point` and `condition` where there are several.

        By default it has the problem's times, all conditions, and all states and observables. A simulation
        that fails gives a warning, and NaN.
        """
        import pandas

        table = self._time_courses(points, times, condition, variables)
        for failure in table.failures:
            warnings.warn(f"the simulation failed for {failure}", stacklevel=2)
        return pandas.DataFrame(table.rows, columns=table.columns)

    def _time_courses(self, points: Any, times: Any, condition: Any, variables: Any) -> TimeCourses:
        if times is None and not self._times.size:
            raise InputError("the problem has no data, so give the times to simulate")
        if condition is not None and str(condition) not in self._condition_names:
            raise unknown("condition", condition, filter(None, self._condition_names))
        given = read_points(points, self.parameters)
        with float64():
            return time_courses(
                self._conditions,
                self._settings,
                self._tolerances,
                (given.names, as_matrix(given, self.parameters)),
                self._condition_names if condition is None else [str(condition)],
                self._times if times is None else as_times(times, self.model.t0),
                [variables] if isinstance(variables, str) else variables,
            )

    def __repr__(self) -> str:
        free = sum(not parameter.fixed for parameter in self.parameters.values())
        return f"<Problem: {free} free parameters, {len(self._measurements.time)} measurements>"


def _checked_terms(terms: Terms) -> Terms:
    if terms.objective not in OBJECTIVES:
        raise unknown("objective", terms.objective, OBJECTIVES)
    for name, function in list(terms._asdict().items())[1:]:
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function, not {function!r}")
    if terms.cost and (terms.residuals or terms.objective != "chi2"):
        raise InputError("`cost` gives the value itself, so it goes with neither `residuals` nor `objective`")
    return terms
