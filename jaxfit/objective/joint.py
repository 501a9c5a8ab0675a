"""Several problems that share parameters, as one."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jaxfit.core.errors import InputError, unknown
from jaxfit.core.parameters import Parameter, ParameterSpec, declare, require_known, revise
from jaxfit.objective.data.measurements import condition_names
from jaxfit.objective.data.points import as_matrix, read_points
from jaxfit.objective.evaluation.evaluate import PointEvaluator
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.objective.evaluation.time_courses import TimeCourses, as_names
from jaxfit.objective.joint_objective import JointObjective
from jaxfit.objective.problem import Problem

_OF_ONE_PROBLEM = """model data conditions preequilibrate observables constraints residuals cost subject_to
times penalty""".split()


class Joint(Problem):
    """The sum of several problems' values. Parameters of the same name are one parameter.

    Args:
        problems: Each with a name, which tables show in the column `problem`.
        parameters: Declarations that go before the problems' own, as where those disagree.
    """

    def __init__(
        self, problems: Mapping[str, Problem], parameters: Mapping[str, ParameterSpec] | None = None
    ) -> None:
        # `Problem.__init__` is for one model. This sets what `BaseProblem` lists; `_parts` have the rest.
        if (
            not isinstance(problems, Mapping)
            or not problems
            or not all(isinstance(p, Problem) for p in problems.values())
        ):
            raise InputError("Joint takes problems by name, as in {'wild': problem, 'mutant': other}")
        self._parameters = _shared(problems, declare({} if parameters is None else parameters))
        self._problems, counted = {}, set[str]()
        for label, problem in problems.items():
            own = {name: self._parameters[name] for name in problem.parameters}
            if problem._counts_priors:  # a prior counts once, in the first such problem with its parameter
                own |= {name: dataclasses.replace(own[name], prior=None) for name in counted & own.keys()}
                counted.update(own)
                if any(own[name].prior != problem.parameters[name].prior for name in own):
                    kept = {} if isinstance(problem, Joint) else {"objective": "posterior"}
                    problem = quietly(problem, parameters=own, **kept)
            self._problems[str(label)] = problem
        parts = list(self._problems.values())
        self.note = " ".join(dict.fromkeys(filter(None, (part.note for part in parts))))
        self._device, self._closed_form = parts[0]._device, all(part._closed_form for part in parts)
        self._settles_gradients = all(part._settles_gradients for part in parts)
        self._evaluator = PointEvaluator(
            JointObjective([part._points.objective for part in parts], list(self._parameters))
        ).measuring(tuple(part._points.data for part in parts))

    def replace(
        self,
        *,
        fix: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        **changes: Any,
    ) -> "Joint":
        """A copy in which some parameters are fixed or re-bounded, or all problems take other options."""
        for name in changes.keys() & set(_OF_ONE_PROBLEM):
            raise InputError(f"{name} belongs to one of a joint problem's problems; replace it there")
        parameters = revise(self._parameters | declare(changes.pop("parameters", None) or {}), fix, bounds)
        for name in set(condition_names(changes.get("hold_out"))) - set(self._condition_names):
            raise unknown("condition", name, filter(None, self._condition_names), "hold_out")
        problems = {
            label: quietly(own, **_applying_to(own, changes)) if changes else own
            for label, own in self._problems.items()
        }
        changed = copy.copy(self)
        Joint.__init__(changed, problems, parameters)
        return changed

    @property
    def _parts(self) -> dict[str, Problem]:
        return {
            f"{label}: {inner}" if inner else label: part
            for label, problem in self._problems.items()
            for inner, part in problem._parts.items()
        }

    def _remeasured(self, values: np.ndarray) -> "Joint":
        ends = np.cumsum([own._points.objective.count for own in self._problems.values()])
        changed = copy.copy(self)
        changed._problems = {
            label: own._remeasured(some)
            for (label, own), some in zip(self._problems.items(), np.split(values, ends[:-1]), strict=True)
        }
        changed._evaluator = self._points.measuring(
            tuple(own._points.data for own in changed._problems.values())
        )
        return changed

    def _at(self, accuracy: Accuracy) -> Self:
        changed = copy.copy(self)
        changed._problems = {label: problem._at(accuracy) for label, problem in self._problems.items()}
        changed._evaluator = self._points.at(accuracy)
        changed._tightenings += accuracy.tightenings
        return changed

    def _changed(self, changes: Mapping[str, float]) -> "Joint":
        def applying(problem: Problem) -> dict[str, float]:
            return {name: value for name, value in changes.items() if problem._knows(name)}

        for name in changes:
            if not self._knows(name):
                raise unknown("name", name, [*self.parameters, *self._variables], "changes")
        changed = copy.copy(self)
        changed._problems = {label: own._changed(applying(own)) for label, own in self._problems.items()}
        return changed

    def _data_columns(self) -> dict[str, Any]:
        return self._measurement_columns()

    def _measurement_columns(self) -> dict[str, list]:
        tables = {label: problem._measurement_columns() for label, problem in self._problems.items()}
        joined: dict[str, list] = {
            name: [] for table in [{"problem": []}, *tables.values()] for name in table
        }
        for label, table in tables.items():
            count = len(next(iter(table.values())))
            for name, column in joined.items():
                column += table.get(name, [label if name == "problem" else None] * count)
        return joined

    def _labels(self) -> list[tuple[str, str]]:
        return [
            (f"{label}: {variable}", f"{label}: {condition}" if condition else label)
            for label, problem in self._problems.items()
            for variable, condition in problem._labels()
        ]

    def _time_courses(
        self, points: Any, times: Any, condition: Any, variables: Any, amounts: Any = ()
    ) -> TimeCourses:
        given = read_points(points, self.parameters)
        theta = dict(zip(self.parameters, as_matrix(given, self.parameters).T, strict=True))
        chosen = {
            label: problem
            for label, problem in self._problems.items()
            if condition is None or str(condition) in (label, *problem._condition_names)
        }
        if not chosen:
            raise unknown("condition", condition, filter(None, [*self._problems, *self._condition_names]))
        wanted, amounts = as_names(variables), as_names(amounts)
        for name in (*wanted, *amounts):
            if not any(problem._knows(name) for problem in chosen.values()):
                raise unknown(
                    "variable", name, [one for problem in chosen.values() for one in problem._variables]
                )
        tables = {}
        for label, problem in chosen.items():
            own, counted = ([name for name in names if problem._knows(name)] for names in (wanted, amounts))
            if own or not wanted:
                point = given._replace(columns={name: theta[name] for name in problem.parameters})
                tables[label] = problem._time_courses(
                    point, times, None if str(condition) == label else condition, own, counted
                )
        return _stacked(tables)

    @property
    def _counts_priors(self) -> bool:
        return any(problem._counts_priors for problem in self._problems.values())

    @property
    def _condition_names(self) -> list[str]:
        return [name for problem in self._problems.values() for name in problem._condition_names]

    @property
    def _variables(self) -> list[str]:
        return [name for problem in self._problems.values() for name in problem._variables]

    def _knows(self, label: str) -> bool:
        return any(problem._knows(label) for problem in self._problems.values())

    def __repr__(self) -> str:
        free = sum(not parameter.fixed for parameter in self.parameters.values())
        return f"<Joint: {len(self._problems)} problems, {free} free parameters>"


def _applying_to(problem: Problem, changes: dict[str, Any]) -> dict[str, Any]:
    held = [name for name in condition_names(changes.get("hold_out")) if name in problem._condition_names]
    return changes | {"hold_out": held} if "hold_out" in changes else changes


def quietly(problem: Problem, **changes: Any) -> Problem:
    """It has given its warnings already."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return problem.replace(**changes)


def _shared(problems: Mapping[str, Problem], given: dict[str, Parameter]) -> dict[str, Parameter]:
    found: dict[str, tuple[Parameter, str]] = {}
    for label, problem in problems.items():
        for name, parameter in problem.parameters.items():
            first, owner = found.setdefault(name, (parameter, label))
            if first != parameter and name not in given:
                raise InputError(
                    f"Joint: {owner!r} and {label!r} declare the parameter {name!r} differently. "
                    "Declare it in `parameters`, or give each its own name."
                )
    shared = {name: parameter for name, (parameter, _) in found.items()}
    require_known(given, shared, "Joint")
    return shared | given


def _stacked(tables: Mapping[str, TimeCourses]) -> TimeCourses:
    tags = ("point", "condition")
    names = dict.fromkeys(name for table in tables.values() for name in table.columns)
    columns = [*(name for name in names if name not in tags), *(name for name in tags if name in names)]
    rows = [
        [*(cells.get(name, "" if name in tags else math.nan) for name in columns), label]
        for label, table in tables.items()
        for cells in (dict(zip(table.columns, row, strict=True)) for row in table.rows)
    ]
    failures = [
        f"problem {label!r}, {failure}" for label, table in tables.items() for failure in table.failures
    ]
    return TimeCourses(
        [*columns, "problem"], rows, failures, sum(table.simulations for table in tables.values())
    )
