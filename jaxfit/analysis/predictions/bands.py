"""Bands about the time courses that an ensemble of parameter sets predicts."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.findings import Findings
from jaxfit.analysis.profiles import Profiles
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.core.display import listed
from jaxfit.core.errors import InputError, as_number
from jaxfit.core.topics import Caveat, Topic
from jaxfit.objective.data.points import Points
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.evaluation.time_courses import TimeCourses

_DENSE_TIMES = 81
_MAX_FAILED_SHARE = 0.5  # sets without a value, as a share of those beyond one end of a band
_REASONS_FOR_NO_INTERVAL = (
    Topic.SEVERAL_OPTIMA,
    Topic.ON_A_BOUND,
    Topic.REPLICATES_FAILED,
    Topic.REPLICATES_UNCONVERGED,
    Topic.CHAINS_UNCONVERGED,
    Topic.DIVERGENCES,
)


def objection(findings: Findings) -> str:
    """Return why bands from this analysis would be wrong, with the remedy. It is empty if they are right."""
    if findings.warnings_about(Topic.PRIORS_IN_BOOTSTRAP):
        return "priors have pulled every replicate of this bootstrap to the same place. Use sample"
    if isinstance(findings, Profiles):
        if findings.details.finished < len(findings.details.names):
            return "the profiles of some parameters are missing or unfinished. Profile them all"
        return ""
    if isinstance(findings, Samples | Bootstrap):
        count = len(findings.details.sets)
        if (count + 1) * (1 - findings.level) < 2:
            return f"{count} parameter sets are too few for their ends. Ask for more"
    table = findings.to_columns()
    ends = np.array([table["lower"], table["upper"]])
    if names := list(itertools.compress(table["parameter"], np.isinf(ends).any(axis=0))):
        return (
            f"they would leave out the directions in which the data do not determine {listed(names)}. Use "
            "sample or profile, or fix what is not determined"
        )
    if names := list(itertools.compress(table["parameter"], np.isnan(ends).any(axis=0))):
        reasons = " ".join(findings.warnings_about(*_REASONS_FOR_NO_INTERVAL)).removesuffix(".")
        return f"it gives no interval for {listed(names)}. {reasons}"
    return ""


def dense_times(problem: ProblemDefinition) -> np.ndarray | None:
    """Return times from the start to the last measurement, or None to leave the choice to the problem."""
    parts = problem.components.values()
    times = np.concatenate([part.times[np.isfinite(part.times)] for part in parts])
    start = max(part.model.t0 for part in parts)
    if not (times > start).any():
        return None
    return np.union1d(np.linspace(start, times.max(), _DENSE_TIMES), times[times >= start][:500])


class Scenario:
    """What is predicted. The arguments are those of `jaxfit.predict`."""

    def __init__(
        self, problem: ProblemDefinition, changes: Any, times: Any, condition: Any, variables: Any
    ) -> None:
        changes = changes or {}
        if not isinstance(changes, Mapping):
            raise InputError(f"changes must map names to values, as in {{'dose': 5}}, not {changes!r}")
        settings = {str(name): as_number(value, f"changes: {name!r}") for name, value in changes.items()}
        # A parameter that no condition sets changes in the parameter sets, and so wherever it is read.
        self._changed_parameters, parts = {}, problem.components.values()
        for name in problem.parameters:
            if name in settings and not any(part.conditions_set(name) for part in parts):
                self._changed_parameters[name] = settings.pop(name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # that a parameter is no longer read
            self._problem = problem.with_settings(settings) if settings else problem
        self._times = dense_times(self._problem) if times is None else times
        self._condition, self._variables = condition, variables

    def _simulate(self, theta: np.ndarray) -> tuple[TimeCourses, Any, list[str]]:
        """Return the time courses, their DataFrame, and its columns that tell one set's rows apart."""
        import pandas

        columns = dict(zip(self._problem.parameters, theta.T, strict=True))
        columns |= {name: np.full(len(theta), value) for name, value in self._changed_parameters.items()}
        points = Points(list(map(str, range(len(theta)))), columns, [], "", False)
        courses = self._problem.time_courses(points, self._times, self._condition, self._variables)
        keys: list[str] = [name for name in ("problem", "condition", "time") if name in courses.columns]
        return courses, pandas.DataFrame(courses.rows, columns=courses.columns), keys

    def predictions(self, theta: np.ndarray) -> np.ndarray:
        """Return all predicted numbers, with a row for each of several sets."""
        _, frame, keys = self._simulate(theta)
        by_point = frame.drop_duplicates(["point", *keys]).pivot(index="point", columns=keys)
        return by_point.loc[list(map(str, range(len(theta))))].to_numpy(float)

    def bands(self, theta: np.ndarray, tail: float) -> Any:
        """Return the DataFrame of `jaxfit.predict`. `tail` is the share of the sets beyond each end."""
        import pandas

        if not (count := len(theta)):
            raise InputError("the ensemble has no parameter set")
        courses, frame, keys = self._simulate(theta)
        groups = frame.drop(columns="point", errors="ignore").groupby(keys, sort=False)
        # A formula can lack a value although its simulation has not failed. What no set has does not exist.
        present = groups.count().to_numpy()
        simulated = present.max(axis=1).min() if courses.failures else count
        if missing := count - int(present[present > 0].min(initial=simulated)):
            tail = _tail_without(courses, missing, count, tail)
        shares = {"lower": tail, "median": 0.5, "upper": 1 - tail}
        quantiles = {name: groups.quantile(share) for name, share in shares.items()}
        places, variables = quantiles["median"].index.to_frame(), quantiles["median"].columns
        table = {key: np.tile(places[key], len(variables)) for key in keys if key != "time"}
        table["variable"] = np.repeat(variables, len(places))
        table["time"] = np.tile(places["time"], len(variables))
        table |= {name: values.to_numpy(float).ravel("F") for name, values in quantiles.items()}
        return pandas.DataFrame(table).dropna().reset_index(drop=True)


def _tail_without(courses: TimeCourses, missing: int, count: int, tail: float) -> float:
    """Return the tail among the sets that have a value, if the missing ones may all lie beyond either end."""
    cause = f"{missing} of {count} parameter sets give a variable no value"
    if failures := courses.failures:
        cause = f"{len(failures)} of {courses.simulations} simulations failed, as for {failures[0]}"
    if missing > _MAX_FAILED_SHARE * tail * count:
        raise InputError(
            f"{cause}. Bands without them would be too narrow. Choose times and changes at which the model "
            "has a value, or allow it more steps"
        )
    text = f"{cause}; the bands are widened to allow for them"
    warnings.warn(Caveat(Topic.MEMBERS_FAILED, text), stacklevel=4)
    return (tail * count - missing) / (count - missing)
