"""From whatever stands for a fit (a result, a run's folder or a problem) to what its analyses need."""

import math
import os
import warnings
from typing import Any, cast

from jaxfit.analysis.findings import Findings
from jaxfit.analysis.fitted import Fitted
from jaxfit.api.fitting import fit
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.result import Origin, Result, set_origin
from jaxfit.core.topics import Caveat, Topic
from jaxfit.fitting import corrections, fingerprint
from jaxfit.fitting.host.problem import Host
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.problem import BaseProblem
from jaxfit.runtime.store.folder import Folder
from jaxfit.runtime.store.results import load
from jaxfit.sources.changes import as_in_run, require_same_draws, require_same_host
from jaxfit.sources.corrected_runs import corrected
from jaxfit.sources.loader import ChangedProblem, Loader
from jaxfit.sources.trust import ForeignCode

_OF_A_HOST = "this needs a Problem; of a Host, jaxfit knows only the parameters and the value"
_SAME = 1e-4  # by which another machine or release may differ in a value


def as_result(run: Any) -> Result:
    if isinstance(run, Fitted | Findings):
        return opened(run).result
    if isinstance(run, str | os.PathLike):
        return load(run)
    if isinstance(run, BaseProblem):
        return fit(cast(Any, run))  # HANDOVER: `fit` is to be annotated with Joint too
    if not isinstance(run, Result):
        raise InputError(
            f"a fit is given as its result, its folder or its Problem, not as {type(run).__name__}"
        )
    return run


def opened(run: Any) -> Fitted:
    """Where the problem cannot be had, `Fitted.lack` says why, and using it raises."""
    if isinstance(run, Fitted):
        return run
    if isinstance(run, Findings):
        if run.details.fitted is None:
            raise InputError(
                "this outcome is a copy, and has lost its fit. Use the original, or the run's folder"
            )
        return run.details.fitted
    result = as_result(run)
    if not result.has_point or any(map(math.isnan, result.best_parameters.values())):
        raise InputError(f"the fit has no best parameters to analyse, as {result.message}")
    subject, parameters, folder, _ = result.origin
    if parameters is None and folder:
        return _of_folder(result, subject, folder)
    if parameters is None:
        lack = "this result is a copy, and has lost its problem. Use the original, or its folder"
        return Fitted(result, dict.fromkeys(result.best_parameters, Parameter()), None, lack=lack)
    if isinstance(subject, BaseProblem):
        return Fitted(result, parameters, subject.definition.tightened_for(result), folder=folder)
    return Fitted(result, parameters, None, subject, _OF_A_HOST * isinstance(subject, Host), folder)


def _of_folder(result: Result, problem: Any, folder: str) -> Fitted:
    manifest = Folder(folder).read().manifest
    declared = fingerprint.as_declared(manifest["problem"])
    is_from_files = problem is None or corrections.has_same_files(manifest, result.origin.source)
    try:
        if problem is None:
            advice = f"Give the problem too: jaxfit.load({folder!r}, problem), or PROBLEM --out {folder}"
            problem = Loader.of_run(folder, manifest, {}, advice)()
    except ChangedProblem:
        raise
    except InputError as error:
        if isinstance(error, ForeignCode):
            warnings.warn(Caveat(Topic.CODE_NOT_RUN, f"the problem is left out, as {error}"), stacklevel=2)
        return Fitted(result, declared, None, lack=str(error), folder=folder)
    if isinstance(problem, Host):
        require_same_host(folder, manifest, problem)
        return Fitted(result, declared, None, lack=_OF_A_HOST, folder=folder)
    if not isinstance(problem, BaseProblem):
        raise InputError(f"the problem of a run is a jaxfit.Problem, not {type(problem).__name__}")
    definition = problem.definition.tightened_for(result)
    manifest = corrections.with_data_read_anew(
        manifest, corrections.data_digests(cast(Any, definition))
    )  # HANDOVER
    if evaluated_again := corrected(folder, manifest, definition, result, is_from_files):
        result = evaluated_again
    else:
        _require_same(folder, manifest["problem"], definition, result)
    parameters = as_in_run(definition, declared)
    require_same_draws(folder, manifest, definition, parameters, is_from_files)
    return Fitted(
        set_origin(result, Origin(problem, parameters, folder)), parameters, definition, folder=folder
    )


def _require_same(folder: str, stored: dict[str, Any], problem: ProblemDefinition, result: Result) -> None:
    def refuse(change: str) -> InputError:
        return InputError(
            f"{folder} holds the fit of another problem: {change}. Fit again, with --start or start="
        )

    if list(stored["parameters"]) != list(problem.parameters):
        raise refuse("the parameters differ")
    if stored.get("data") != fingerprint.digest(problem.measurement_columns()):
        raise refuse("the data changed")
    if math.isnan(result.best_value) or result.value_range or problem.evaluator.objective.traits.is_noisy:
        return
    value = problem.evaluate_points(result.best_parameters, details=True).value[0]
    next_to_nothing = min(1e-9 * max((abs(row[3]) for row in result.details.history), default=0), _SAME)
    if not math.isclose(value, result.best_value, rel_tol=_SAME, abs_tol=next_to_nothing):
        raise refuse(f"the value at its best point was {result.best_value:.10g}, and is {value:.10g} now")
