"""Synthetic data: a problem's own simulation, plus its own noise."""

import math
from typing import Any

import numpy as np

from jaxfit.analysis.likelihood import without_noise
from jaxfit.analysis.observations import observed
from jaxfit.core.errors import InputError
from jaxfit.objective.joint import Joint, quietly
from jaxfit.objective.likelihood.objectives import WITHOUT_NOISE
from jaxfit.objective.problem import Problem

_NOTE = "The data are synthetic: the model's own values, plus noise."


def with_design(problem: Problem, theta: np.ndarray, times: Any, variables: Any, sd: float | None) -> Problem:
    """It measures those variables at those times, in every condition."""
    if isinstance(problem, Joint) or problem._bindings:
        raise InputError(
            "times go with a problem of one model and plain tables; this one keeps the design of its data"
        )
    point = dict(zip(problem.parameters, theta.tolist(), strict=True))
    table = problem._time_courses(point, times, None, variables)
    if table.failures:
        raise InputError(f"the simulation failed for {table.failures[0]}")
    data = dict(zip(table.columns, map(list, zip(*table.rows, strict=True)), strict=True))
    measured = [name for name in table.columns if name not in ("time", "condition")]
    return quietly(problem, data=data | {f"{name}_SD": [sd] * len(table.rows) for name in measured if sd})


def _with_sd(problem: Problem, sd: float) -> Problem:
    if isinstance(problem, Joint) or problem._bindings:
        raise InputError("noise goes with a problem of one model and plain tables; this one keeps its own")
    given = problem._given
    stated = given._replace(weight=(given.weight > 0) / sd, has_sd=np.ones(len(given.time), bool))
    return quietly(problem, data=problem._as_data(stated))


def synthetic(problem: Problem, theta: np.ndarray, seed: int, sd: float | None, is_at_fit: bool) -> Problem:
    """Where no noise is stated, a fit's residuals give its level."""
    if not problem._evaluator or not problem._evaluator.objective.count:
        raise InputError(
            "the problem has no data whose design could be repeated, so give the times to measure at"
        )
    problem = _with_sd(problem, sd) if sd else problem
    own, noise, parts = observed(problem, theta), 1.0, problem._parts.values()
    if sd:
        own = own._replace(precisions=np.where(own.precisions > 0, 1 / sd, 0))
    elif sd is None and any(without_noise(part) or part._objective in WITHOUT_NOISE for part in parts):
        if not is_at_fit:
            raise InputError("the problem states no noise level; give one as noise=, or 0 for exact data")
        noise = math.sqrt(np.mean(own.residuals[own.counts] ** 2))
    uncensored = own._replace(censored=np.zeros_like(own.censored))
    values = own.predicted if sd == 0 else uncensored.redrawn(np.random.default_rng(seed), noise)
    stays_below = own.censored & (values <= own.measured)
    made = problem._remeasured(np.where(stays_below, own.measured, values))
    note = _NOTE.replace("plus", "without") if sd == 0 else _NOTE
    for part in made._parts.values():
        part._arguments["note"] = part.note = note
    made.note = note
    return made if np.array_equal(stays_below, own.censored) else _censored(made, stays_below)


def _censored(problem: Problem, flags: np.ndarray) -> Problem:
    if not isinstance(problem, Joint):
        return quietly(problem, data=problem._as_data(problem._given._replace(censored=flags)))
    ends = np.cumsum([own._points.objective.count for own in problem._problems.values()])
    pairs = zip(problem._problems.items(), np.split(flags, ends[:-1]), strict=True)
    return Joint(
        {label: _censored(own, some) if len(some) else own for (label, own), some in pairs},
        problem.parameters,
    )
