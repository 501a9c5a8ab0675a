"""Synthetic data: a problem's own simulation, plus its own noise."""

import math
from typing import Any, cast

import numpy as np

from jaxfit.analysis.likelihood import has_stated_noise
from jaxfit.analysis.observations import observed
from jaxfit.core.errors import InputError
from jaxfit.objective.definition import Component, ProblemDefinition
from jaxfit.objective.joint import JointDefinition


def with_design(
    problem: ProblemDefinition, theta: np.ndarray, times: Any, variables: Any, sd: float | None
) -> ProblemDefinition:
    """Return a copy that measures those variables at those times, in every condition."""
    if not isinstance(problem, Component) or problem.bindings:
        raise InputError(
            "times go with a problem of one model and plain tables; this one keeps the design of its data"
        )
    point = dict(zip(problem.parameters, theta.tolist(), strict=True))
    table = problem.time_courses(point, times, None, variables)
    if table.failures:
        raise InputError(f"the simulation failed for {table.failures[0]}")
    data = {name: [row[index] for row in table.rows] for index, name in enumerate(table.columns)}
    if sd:
        measured = [name for name in table.columns if name not in ("time", "condition")]
        data |= {f"{name}_SD": [sd] * len(table.rows) for name in measured}
    return problem.replace_quietly(data=data)


def synthetic(
    problem: ProblemDefinition, theta: np.ndarray, seed: int, sd: float | None, is_at_fit: bool
) -> ProblemDefinition:
    """Return a copy whose measurements are drawn about the model's values at `theta`.

    Without an `sd` or a stated noise level, the residuals give the level, but only if `theta` is the fit's.
    """
    if not problem.optional_evaluator or not problem.optional_evaluator.objective.count:
        raise InputError(
            "the problem has no data whose design could be repeated, so give the times to measure at"
        )
    problem = _with_sd(problem, sd) if sd else problem
    old, noise = observed(problem, theta), 1.0
    if sd:
        old = old._replace(precisions=np.where(old.precisions > 0, 1 / sd, 0))
    elif sd is None and not all(map(has_stated_noise, problem.components.values())):
        if not is_at_fit:
            raise InputError("the problem states no noise level; give one as noise=, or 0 for exact data")
        noise = math.sqrt(np.mean(old.residuals[old.is_fitted] ** 2))
    uncensored = old._replace(censored=np.zeros_like(old.censored))
    values = old.predicted if sd == 0 else uncensored.redrawn(np.random.default_rng(seed), noise)
    # A censored row holds its detection limit. It stays censored only if the new value is below that.
    is_censored = old.censored & (values <= old.measured)
    copy = problem.with_measured_values(np.where(is_censored, old.measured, values))
    copy.note = f"The data are synthetic: the model's own values, {'without' if sd == 0 else 'plus'} noise."
    for part in copy.components.values():
        part.arguments, part.note = part.arguments.replace(note=copy.note), copy.note
    return copy if np.array_equal(is_censored, old.censored) else _with_censoring(copy, is_censored)


def _with_sd(problem: ProblemDefinition, sd: float) -> ProblemDefinition:
    if not isinstance(problem, Component) or problem.bindings:
        raise InputError("noise goes with a problem of one model and plain tables; this one keeps its own")
    old = problem.all_measurements
    new = old._replace(weight=np.where(old.weight > 0, 1 / sd, 0), has_sd=np.ones(len(old.time), bool))
    return problem.replace_quietly(data=problem.as_data(new))


def _with_censoring(problem: ProblemDefinition, is_censored: np.ndarray) -> ProblemDefinition:
    if isinstance(problem, Component):
        measurements = problem.all_measurements._replace(censored=is_censored)
        return problem.replace_quietly(data=problem.as_data(measurements))
    members = dict(cast(JointDefinition, problem).members)
    ends = np.cumsum([member.evaluator.objective.count for member in members.values()])
    for label, flags in zip(members, np.split(is_censored, ends[:-1]), strict=True):
        if len(flags):
            members[label] = _with_censoring(members[label], flags)
    return JointDefinition(members, problem.parameters)
