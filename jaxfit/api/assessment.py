"""`predict`, `validate`, `sensitivities`, `compare` and `synthetic`. They take a fit as `sample` does."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

from jaxfit.analysis import comparison
from jaxfit.analysis.bootstrap import Bootstrap, Unsuited
from jaxfit.analysis.findings import Findings
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.likelihood import as_level
from jaxfit.analysis.predictions import bands
from jaxfit.analysis.predictions import synthetic as synthesis
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.analysis.store import analysis_store
from jaxfit.api.opening import opened
from jaxfit.api.uncertainty import bootstrap, sample
from jaxfit.core import display
from jaxfit.core.errors import InputError, as_count, as_number, as_positive
from jaxfit.objective.data.points import as_matrix, read_points
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.joint import Joint
from jaxfit.objective.problem import BaseProblem, Problem, with_definition

_MOST_MEMBERS = 100_000


def predict(
    ensemble: Any,
    sets: Any = None,
    *,
    changes: Mapping[str, float] | None = None,
    times: Any = None,
    condition: str | None = None,
    variables: Sequence[str] | None = None,
    level: float | None = None,
    members: int = 300,
) -> Any:
    """A DataFrame of bands about the model's courses: `variable`, `time`, `lower`, `median` and `upper`.

    They show the uncertainty of the parameters, without the noise of a new measurement.

    Args:
        ensemble: The outcome of `sample`, `bootstrap`, `profile` or `fisher`. A fit stands for its stored
            samples or bootstrap, or else for a new bootstrap; where that would be wrong, for new samples.
        sets: A table of parameter sets of your own. `ensemble` is then a fit or a `Problem`.
        changes: New values of parameters, of what conditions set, or of initial states: a dose, a knock-out.
        level: By default that of the ensemble, or 0.95.
        members: At most so many sets of an analysis are simulated.
    """
    if (members := as_count(members, "members")) > _MOST_MEMBERS:
        raise InputError(f"members must be at most {_MOST_MEMBERS}, not {members}; a few hundred are enough")
    if sets is not None:
        problem, own = _own_ensemble(ensemble, sets)
        scenario = bands.scenario_of(problem, changes, times, condition, variables)
    else:
        found = ensemble if isinstance(ensemble, Findings) else _ensemble_for_bands(opened(ensemble))
        fitted = opened(found)
        scenario = bands.scenario_of(_problem_of(fitted), changes, times, condition, variables)
        own = bands.ensemble_of(found, fitted, members, scenario)
        if own.is_region and level not in (None, found.level):
            raise InputError("the band of profiles has their level; profile again with that one")
        level = found.level if level is None else level
    level = as_level(0.95 if level is None else level)
    return bands.bands(scenario, own, level)


def default_ensemble(fitted: Fitted) -> Findings:
    for kind in (Samples, Bootstrap):
        if kind is Bootstrap and fitted.counts_priors:
            break
        if (found := analysis_store.current(fitted, kind)) and len(found.details.sets):
            return found
    if fitted.counts_priors or fitted.objective.traits.is_noisy:
        return sample(fitted)
    try:
        return bootstrap(fitted)
    except Unsuited as error:
        return _samples_instead(fitted, str(error), error.sampler)


def _ensemble_for_bands(fitted: Fitted) -> Findings:
    found = default_ensemble(fitted)
    if isinstance(found, Bootstrap) and not found.details.is_determined.all():
        return _samples_instead(fitted, f"bands from the bootstrap would be wrong: {bands.objection(found)}")
    return found


def _samples_instead(fitted: Fitted, cause: str, method: str = "am") -> Samples:
    try:
        return sample(fitted, method)
    except InputError as error:
        raise InputError(f"{cause}. But {error}") from None


def _problem_of(fitted: Fitted) -> ProblemDefinition:
    if not (fitted.objective and fitted.problem):
        raise InputError("this needs the model of a Problem, and the fit was of a plain function")
    return fitted.problem


def _own_ensemble(run: Any, sets: Any) -> tuple[ProblemDefinition, bands.Ensemble]:
    """What the sets leave out takes the fit's value, or the nominal one."""
    fitted = None if isinstance(run, BaseProblem) else opened(run)
    problem = _problem_of(fitted) if fitted else run.definition
    points = read_points(sets, problem.parameters)
    theta = as_matrix(points, problem.parameters)
    for place, name in enumerate(problem.parameters):
        if fitted and name not in points.columns:
            theta[:, place] = fitted.result.best_parameters[name]
    return problem, bands.Ensemble(theta)


def validate(run: Any) -> Any:
    """A DataFrame with the chi2 of each condition at the best fit, and whether it was `held_out`."""
    return display.frame(comparison.validation(opened(run)))


def sensitivities(run: Any, change: float = 0.1) -> Any:
    """A DataFrame of the value's rise as each parameter alone goes `down` and `up` by that share."""
    change, fitted = as_positive(change, "change"), opened(run)
    with fitted.computing():
        return display.frame(comparison.sensitivity(fitted, change))


def compare(runs: Any) -> Any:
    """A DataFrame that ranks fits of the same data by AIC, with BIC beside it.

    Args:
        runs: A list of fits, or a mapping from names to fits.
    """
    return display.frame(comparison.ranking({label: opened(run) for label, run in labelled(runs).items()}))


def labelled(runs: Any) -> dict[str, Any]:
    if isinstance(runs, Mapping) and runs:
        return {str(label): run for label, run in runs.items()}
    if not isinstance(runs, list | tuple) or not runs:
        raise InputError(
            "several fits are given as a list, or by name as in {'simple': result, 'full': 'run'}"
        )
    return {
        os.fsdecode(run) if isinstance(run, str | os.PathLike) else str(place): run
        for place, run in enumerate(runs)
    }


def synthetic(
    problem: Any,
    point: Any = None,
    *,
    times: Any = None,
    variables: Sequence[str] | None = None,
    noise: float | None = None,
    seed: int = 0,
) -> Problem | Joint:
    """A copy of a problem whose data are its own simulation, plus noise. `Problem.measurements` lists them.

    Args:
        problem: A `Problem`, or a fit.
        point: The true parameters. What it leaves out takes the fit's value, or the nominal one.
        times, variables: What is measured, in every condition. By default, the same as in the problem's data.
        noise: The SD of every measurement, or 0. By default, the problem's own noise.
    """
    seed, is_fit = as_count(seed, "seed", 0), not isinstance(problem, BaseProblem)
    run = opened(problem) if is_fit else problem
    own, (theta, _) = _own_ensemble(run, {} if point is None else point)
    if len(theta) != 1:
        raise InputError(f"synthetic data have one true point, and these are {len(theta)}")
    if noise is not None and not 0 <= as_number(noise, "noise") < math.inf:
        raise InputError(f"noise must be 0 or more, not {noise!r}")
    if times is not None or variables is not None:
        own = synthesis.with_design(own, theta[0], times, variables, noise)
    is_at_fit = is_fit and point is None and times is None and not variables
    original = run.result.origin.subject if is_fit else problem
    return with_definition(original, synthesis.synthetic(own, theta[0], seed, noise, is_at_fit))
