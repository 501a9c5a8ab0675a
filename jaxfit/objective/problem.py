"""Puts a fitting problem together: a model, its parameters, and what it is compared with."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from jaxfit.core.devices import computing_on, cpu_if_any
from jaxfit.core.errors import InputError, unknown
from jaxfit.core.gpu_failures import with_fallback
from jaxfit.core.parameters import ParameterSpec, declare, revise
from jaxfit.core.recording import keeps_warnings
from jaxfit.formulas.tree import walk
from jaxfit.objective.advice import warn_of_unread
from jaxfit.objective.base_problem import BaseProblem
from jaxfit.objective.constraints.language import read_constraints
from jaxfit.objective.constraints.penalties import Penalties, stated_times
from jaxfit.objective.data.conditions import Conditions
from jaxfit.objective.data.measurement_layout import split_element
from jaxfit.objective.data.measurements import Measurements, data_table, element_label, read_measurements
from jaxfit.objective.data.observables import Observable, formulas_of, parsed
from jaxfit.objective.data.points import as_matrix, read_points
from jaxfit.objective.evaluation.evaluate import PointEvaluator
from jaxfit.objective.evaluation.gpu_trial import try_gpu
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.evaluation.time_courses import TimeCourses, as_names, as_times, time_courses
from jaxfit.objective.likelihood.objectives import ObjectiveSpec, checked_goal
from jaxfit.objective.likelihood.stated_noise import default_objective, lacks_noise, require_noise
from jaxfit.objective.likelihood.trajectory import Courses
from jaxfit.objective.readout.numerics import settings_for, smallest_size, tolerances_for
from jaxfit.objective.readout.observer import Bindings, variable_shapes
from jaxfit.objective.simulated import ObservedData, SimulatedObjective
from jaxfit.simulate.jobs import Mode
from jaxfit.simulate.models.deterministic import Model


class Problem(BaseProblem):
    """What `fit` minimises: chi2, the sum of ((model - data) / SD)², or a likelihood.

    Args:
        model: An `ODE` or `DAE`, or one of the stochastic models `SDE`, `Reactions` and `Stochastic`.
        data: A CSV file, a DataFrame or a mapping of arrays, with the columns `time`, one for each measured
            state or observable, and optionally `<name>_SD` or `<name>_weight`, and `condition`. The time
            `inf` stands for the steady state.
        parameters: Each is a pair of bounds, a distribution, a `Parameter`, or a number that stays fixed.
        conditions: For each condition, the values that it gives to names in `p` and to initial states.
            A value is a number or the name of a parameter.
        preequilibrate: Begin at the steady state of a condition: its name or its settings, or a mapping
            that gives those for some conditions.
        observables: Formulas of the model's variables and of parameters, or `Observable`s with their noise.
        constraints: Statements such as `"A < B until 5"`, or `.prop` files of them, which add penalties.
        residuals: A function of `(simulation, p)`, whose squares are summed in place of chi2.
        cost: A function of `(simulation, p)` that gives the value itself.
        subject_to: A function of `(simulation, p)`. A fit keeps all its numbers at or below 0.
        times: The times of `simulation`. By default, those of the data.
        penalty: A function of `p` that is added to the value. It may be negative.
        objective: `"chi2"`, `"rmsd"`, `"nllh"`, `"posterior"` (nllh plus the priors), or one of PyBNF's. By
            default it is `"posterior"` given a noise model, a detection limit or a prior, and else `"chi2"`.
            The last two need the noise level of every measurement.
        closed_form: Whether `fit` solves for scale factors, offsets and noise levels, where it can.
        engine: `"lanes"`, `"diffrax"`, or `"auto"` for lanes wherever the solver allows.
        solver: A name, or one of diffrax's solvers.
        rtol, atol: The tolerances of every reported value. By default `rtol` is 1e-8, or tighter for a
            gradient that needs it, and `atol` follows each state's size and how the observables read it.
        max_steps: A simulation that needs more has failed. By default 100,000, or 10 million reactions.
        max_step_size: The longest step of the solver, for a smooth pulse that is narrower than the spacing
            of the outputs.
        controller, dt0: A step-size controller and a first step, for the engine `"diffrax"`.
        replicates, seed: How many runs of a stochastic model are averaged, and their random numbers.
        search_dtype: `"float32"` speeds up a search. Reported values are computed in float64 all the same.
        cores: How many to use. By default, all that are allowed.
        device: `"cpu"` or `"gpu"`. By default, the amount of work decides.
        note: Shown beside every result of the command line, as for synthetic data.
        hold_out: Conditions whose measurements do not count, so that `validate` can test a fit on them.
    """

    # In files, conditions may set what nothing reads, and several models may share one parameter table.
    _reads_every_setting = _warns_of_unread = True

    @keeps_warnings
    def __init__(
        self,
        model: Model,
        data: Any = None,
        parameters: Mapping[str, ParameterSpec] | None = None,
        *,
        conditions: Mapping[Any, Mapping[str, float | str]] | None = None,
        preequilibrate: Any = None,
        observables: Mapping[str, Any] | None = None,
        constraints: Any = None,
        residuals: Callable[..., Any] | None = None,
        cost: Callable[..., Any] | None = None,
        subject_to: Callable[..., Any] | None = None,
        times: Any = None,
        penalty: Callable[..., Any] | None = None,
        objective: str | None = None,
        closed_form: bool = True,
        engine: str = "auto",
        solver: Any = "auto",
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        max_step_size: float | None = None,
        controller: Any = None,
        dt0: float | None = None,
        replicates: int | None = None,
        seed: int = 0,
        search_dtype: str = "float64",
        cores: int | None = None,
        device: str | None = None,
        note: str = "",
        hold_out: Sequence[str] | None = None,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        if not isinstance(model, Model):
            raise InputError(
                f"the model must be a jaxfit.ODE or another model of jaxfit, not {type(model).__name__}"
            )
        self.model, self.note = model, note
        self._parameters = declare({} if parameters is None else parameters)
        self._device, self._closed_form, self._settles_gradients = device, closed_form, rtol is None
        self._observables = parsed(
            {} if observables is None else observables, (*model.initial, *model.observables)
        )
        # A file is read once, so that `replace` works wherever it has gone since.
        self._arguments["constraints"] = None if constraints is None else read_constraints(constraints)
        with computing_on(self._device):
            formulas = formulas_of(self._observables.values())
            observed = {node.detail for node in walk(*formulas)} if self._reads_every_setting else None
            self._conditions = Conditions(model, list(self.parameters), conditions, preequilibrate, observed)
            self._shapes = variable_shapes(self._conditions.system, self._observables)
            self._given, self._bindings = (Measurements.none(), None) if data is None else self._read(data)
            self._measurements = self._given.without(hold_out)
            stated = self._measurements, self._observables, self.parameters
            plain = "chi2" if residuals or cost else default_objective(*stated)
            self._objective = plain if objective is None else objective
            goal = checked_goal(ObjectiveSpec(self._objective, residuals, cost, penalty, subject_to))
            if (residuals or cost) and not np.array_equal(self._given.weight, self._measurements.weight):
                raise InputError(
                    "hold_out cannot hide measurements from a function of your own; take them out of the data"
                )
            self._times = np.unique(self._measurements.time) if times is None else as_times(times, model.t0)
            asked = np.r_[
                self._times, self._measurements.time, stated_times(self._arguments["constraints"] or ())
            ]
            self._settings = settings_for(self._arguments, self._conditions, asked)
            sources = self._measurements, self._conditions, self._condition_names, self.parameters
            self._tolerances = tolerances_for(
                self._arguments, self._settings, lambda: smallest_size(*sources, self._observables)
            )
            built = self._build(goal)
            require_noise(*stated, self._objective)
        if self._reads_every_setting:
            self._conditions.refuse_shadowed_states(built.read if built and any(goal[1:]) else ())
        self._evaluator = PointEvaluator(built) if built else None
        if built:
            free = [name for name, parameter in self.parameters.items() if not parameter.fixed]
            warn_of_unread(built.read, free if self._warns_of_unread else [])

    def _read(self, data: Any) -> tuple[Measurements, Bindings | None]:
        if isinstance(data, Measurements):
            return data, None
        table = self._arguments["data"] = data_table(data, self._shapes[0])
        known = list(self._conditions.settings) or None
        return read_measurements(table, self._conditions.system.first_times, self._shapes, known), None

    def _as_data(self, measurements: Measurements) -> Any:
        """The argument from which `_read` gives these."""
        return measurements

    @property
    def _parts(self) -> dict[str, "Problem"]:
        """Those of one model each, by their labels."""
        return {"": self}

    def _remeasured(self, values: np.ndarray) -> "Problem":
        """With other measured values. It shares the compiled programs."""
        changed = copy.copy(self)
        changed._given = self._given._replace(value=values)
        changed._measurements = self._measurements._replace(value=values)
        changed._arguments = self._arguments | {"data": self._as_data(changed._given)}
        objective: Any = self._points.objective
        data = objective.data_for(changed._measurements)._replace(tolerances=self._points.data.tolerances)
        changed._evaluator = self._points.measuring(data)
        return changed

    def _at(self, accuracy: Accuracy) -> Self:
        if accuracy == Accuracy():
            return self
        changed = copy.copy(self)
        changed._tolerances = accuracy.of(self._tolerances)
        changed._tightenings += accuracy.tightenings
        changed._evaluator = self._evaluator and self._evaluator.at(accuracy)
        changed._arguments = self._arguments | {"rtol": float(changed._tolerances.rtol)}  # for `replace`
        return changed

    def _conditions_set(self, name: str) -> bool:
        return self._conditions.sets(name)

    def _changed(self, changes: Mapping[str, float]) -> "Problem":
        """With more settings in each condition."""
        return self.replace(**self._conditions.changed(changes, self._condition_names))

    @property
    def _counts_priors(self) -> bool:
        return self._objective == "posterior"

    def _data_columns(self) -> dict[str, Any]:
        return {name: own for name, own in self._measurement_columns().items() if name != "weight"} | (
            self._given.noise_columns(bool(lacks_noise(self._given, self._observables).any()))
        )

    def __deepcopy__(self, memo: dict) -> "Problem":
        return self.replace()

    @property
    def _condition_names(self) -> list[str]:
        in_data = dict.fromkeys(self._measurements.condition.tolist())
        return list(self._conditions.settings) or list(in_data) or [""]

    def _build(self, goal: ObjectiveSpec) -> SimulatedObjective | None:
        courses = penalties = None
        system, names = self._conditions.system, self._condition_names
        if constraints := self._arguments["constraints"]:
            penalties = Penalties(constraints, self._constrainable(), names, self._times, self.model.t0)
        if not (goal.residuals or goal.cost or self._measurements.time.size or penalties):
            return None
        if goal.residuals or goal.cost or goal.subject_to:
            if not self._times.size:
                what = "a residual or cost function" if goal.residuals or goal.cost else "subject_to"
                raise InputError(f"{what} needs `data`, or the `times` to simulate")
            courses = Courses(system, self._shapes, self._variables, names, self._times)
        evidence = ObservedData(self._measurements, self._bindings, self._observables, courses, penalties)
        return SimulatedObjective(
            self._conditions, self._settings, self._tolerances, evidence, goal, self.parameters
        )

    @property
    def _variables(self) -> list[str]:
        """Those that have a course in time."""
        return list(self._shapes[0])

    def _knows(self, label: str) -> bool:
        """Whether `simulate` can give it."""
        known = (*self._variables, *self._conditions.system.names)
        return split_element(label, known)[0] in known

    def _constrainable(self) -> list[str]:
        return [name for name in self._variables if all(np.prod(own[name]) == 1 for own in self._shapes)]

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
        changed = copy.copy(self)
        Problem.__init__(changed, **arguments)
        return changed

    def _measurement_columns(self) -> dict[str, list]:
        system, data = self._conditions.system, self._measurements
        entries = zip(data.variable.tolist(), system.stage_of(data.time), data.element, strict=True)
        return {
            **({"condition": data.condition.tolist()} if any(data.condition) else {}),
            "time": data.time.tolist(),
            "variable": [element_label(name, self._shapes[stage][name], at) for name, stage, at in entries],
            "measurement": data.value.tolist(),
            "weight": data.weight.tolist(),
        }

    def _labels(self) -> list[tuple[str, str]]:
        """The variable and the condition of each measurement."""
        return list(
            zip(self._measurements.variable.tolist(), self._measurements.condition.tolist(), strict=True)
        )

    def _time_courses(
        self, points: Any, times: Any, condition: Any, variables: Any, amounts: Any = ()
    ) -> TimeCourses:
        if times is None and not self._times.size:
            raise InputError("the problem has no data, so give the times to simulate")
        if condition is not None and str(condition) not in self._condition_names:
            raise unknown("condition", condition, filter(None, self._condition_names))
        given = read_points(points, self.parameters)
        times = self._default_times(condition) if times is None else as_times(times, self.model.t0)
        theta = as_matrix(given, self.parameters)

        def simulated() -> TimeCourses:
            if self._evaluator:
                try_gpu(self._evaluator.objective, self._evaluator.data, theta, Mode())
            return time_courses(
                self._conditions,
                settings_for(self._arguments, self._conditions, times),
                self._tolerances,
                (given.names, theta),
                self._condition_names if condition is None else [str(condition)],
                times,
                *self._shown(as_names(variables), as_names(amounts)),
            )

        return with_fallback(self._device or cpu_if_any(), is_required=True, work=simulated)

    def _default_times(self, condition: Any) -> np.ndarray:
        return self._times

    def _shown(self, variables: list[str], amounts: list[str]) -> tuple[list[str], Mapping[str, Observable]]:
        """What `simulate` gives, and the formulas among that."""
        if amounts:
            raise InputError("amounts are for the species of an SBML model, and this model is none")
        return variables or self._variables, self._observables

    def __repr__(self) -> str:
        free = sum(not parameter.fixed for parameter in self.parameters.values())
        return f"<Problem: {free} free parameters, {len(self._measurements.time)} measurements>"
