"""Synthetic data: a problem's own simulation, plus its own noise."""

import math
from typing import Any

import numpy as np

from jaxfit.analysis.likelihood import without_noise
from jaxfit.analysis.observations import observed
from jaxfit.core.errors import InputError
from jaxfit.objective.joint import quietly
from jaxfit.objective.objectives import WITHOUT_NOISE
from jaxfit.objective.problem import Problem

_NOTE = "The data are synthetic: the model's own values, plus noise."


def with_design(problem: Problem, theta: np.ndarray, times: Any, variables: Any) -> Problem:
    """It measures those variables at those times, in every condition."""
    if len(problem._parts) > 1 or problem._bindings:
        raise InputError(
            "times go with a problem of one model and plain tables; this one keeps the design of its data"
        )
    point = dict(zip(problem.parameters, theta.tolist(), strict=True))
    table = problem._time_courses(point, times, None, variables)
    if table.failures:
        raise InputError(f"the simulation failed for {table.failures[0]}")
    return quietly(
        problem, data=dict(zip(table.columns, map(list, zip(*table.rows, strict=True)), strict=True))
    )


def with_sd(problem: Problem, sd: float) -> Problem:
    if len(problem._parts) > 1:
        raise InputError("noise goes with a problem of one model; make the data of each before you join them")
    given = problem._given
    stated = given._replace(weight=(given.weight > 0) / sd, has_sd=np.ones(len(given.time), bool))
    return quietly(problem, data=problem._as_data(stated))


def synthetic(problem: Problem, theta: np.ndarray, seed: int, is_exact: bool, is_fit: bool) -> Problem:
    """Where no noise is stated, a fit's residuals give its level."""
    if not problem._evaluator or not problem._evaluator.objective.count:
        raise InputError(
            "the problem has no data whose design could be repeated, so give the times to measure at"
        )
    own, noise = observed(problem, theta), 1.0
    if not is_exact and any(
        without_noise(part) or part._objective in WITHOUT_NOISE for part in problem._parts.values()
    ):
        if not is_fit:
            raise InputError("the problem states no noise level; give one as noise=, or 0 for exact data")
        noise = math.sqrt(np.mean(own.residuals[own.counts] ** 2))
    exact = np.where(own.censored, own.measured, own.predicted)
    made = problem._remeasured(exact if is_exact else own.redrawn(np.random.default_rng(seed), noise))
    note = _NOTE.replace("plus", "without") if is_exact else _NOTE
    for part in (made, *made._parts.values()):
        part.note = note
    for part in made._parts.values():
        part._arguments["note"] = note
    return made
