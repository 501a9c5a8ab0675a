"""Synthetic data: a problem's own simulation, plus its own noise."""

import math
from typing import Any, cast

import numpy as np

from jaxfit.analysis.likelihood import without_noise
from jaxfit.analysis.observations import observed
from jaxfit.core.errors import InputError
from jaxfit.objective.definition import Component, ProblemDefinition
from jaxfit.objective.joint import JointDefinition
from jaxfit.objective.likelihood.objectives import WITHOUT_NOISE

_NOTE = "The data are synthetic: the model's own values, plus noise."


def with_design(
    problem: ProblemDefinition, theta: np.ndarray, times: Any, variables: Any, sd: float | None
) -> ProblemDefinition:
    """It measures those variables at those times, in every condition."""
    if not isinstance(problem, Component) or problem.bindings:
        raise InputError(
            "times go with a problem of one model and plain tables; this one keeps the design of its data"
        )
    point = dict(zip(problem.parameters, theta.tolist(), strict=True))
    table = problem.time_courses(point, times, None, variables)
    if table.failures:
        raise InputError(f"the simulation failed for {table.failures[0]}")
    data = dict(zip(table.columns, map(list, zip(*table.rows, strict=True)), strict=True))
    measured = [name for name in table.columns if name not in ("time", "condition")]
    return problem.replace_quietly(
        data=data | {f"{name}_SD": [sd] * len(table.rows) for name in measured if sd}
    )


def _with_sd(problem: ProblemDefinition, sd: float) -> ProblemDefinition:
    if not isinstance(problem, Component) or problem.bindings:
        raise InputError("noise goes with a problem of one model and plain tables; this one keeps its own")
    given = problem.all_measurements
    stated = given._replace(weight=(given.weight > 0) / sd, has_sd=np.ones(len(given.time), bool))
    return problem.replace_quietly(data=problem.as_data(stated))


def synthetic(
    problem: ProblemDefinition, theta: np.ndarray, seed: int, sd: float | None, is_at_fit: bool
) -> ProblemDefinition:
    """Where no noise is stated, a fit's residuals give its level."""
    if not problem.optional_evaluator or not problem.optional_evaluator.objective.count:
        raise InputError(
            "the problem has no data whose design could be repeated, so give the times to measure at"
        )
    problem = _with_sd(problem, sd) if sd else problem
    own, noise, parts = observed(problem, theta), 1.0, problem.components.values()
    if sd:
        own = own._replace(precisions=np.where(own.precisions > 0, 1 / sd, 0))
    elif sd is None and any(without_noise(part) or part.objective_name in WITHOUT_NOISE for part in parts):
        if not is_at_fit:
            raise InputError("the problem states no noise level; give one as noise=, or 0 for exact data")
        noise = math.sqrt(np.mean(own.residuals[own.counts] ** 2))
    uncensored = own._replace(censored=np.zeros_like(own.censored))
    values = own.predicted if sd == 0 else uncensored.redrawn(np.random.default_rng(seed), noise)
    stays_below = own.censored & (values <= own.measured)
    made = problem.with_measured_values(np.where(stays_below, own.measured, values))
    note = _NOTE.replace("plus", "without") if sd == 0 else _NOTE
    for part in made.components.values():
        part.arguments, part.note = part.arguments.replace(note=note), note
    made.note = note
    return made if np.array_equal(stays_below, own.censored) else _censored(made, stays_below)


def _censored(problem: ProblemDefinition, flags: np.ndarray) -> ProblemDefinition:
    if isinstance(problem, Component):
        return problem.replace_quietly(
            data=problem.as_data(problem.all_measurements._replace(censored=flags))
        )
    members = cast(JointDefinition, problem).members
    ends = np.cumsum([member.evaluator.objective.count for member in members.values()])
    pairs = zip(members.items(), np.split(flags, ends[:-1]), strict=True)
    return JointDefinition(
        {label: _censored(member, some) if len(some) else member for (label, member), some in pairs},
        problem.parameters,
    )
