"""Whether a problem or a `Host` is that of a stored run, where the run's best value cannot tell."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfit.core.devices import computing_on, cpu_if_any
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter, revise
from jaxfit.core.space import search_space
from jaxfit.fitting import corrections, fingerprint
from jaxfit.fitting.host import file_hashes
from jaxfit.fitting.host.problem import Host
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.evaluation.inner_problem import InnerProblem

_SAME = 1e-6  # by which another machine may differ in a value


def require_same_host(folder: str, manifest: Mapping[str, Any], host: Host) -> None:
    call = host._call  # HANDOVER
    stored, parts = manifest["problem"], fingerprint.host_parts(call)
    stored = {"command": fingerprint.digest({"": []})} | stored  # `minimize` stores none for its function
    changes = [
        f"the {part} changed"
        for part in sorted((stored | parts).keys() - {"parameters", "searched"})
        if stored.get(part) != parts.get(part)
    ]
    changes += file_hashes.changes(manifest.get("host_files"), file_hashes.digests(call))
    if list(stored["parameters"]) != list(host.parameters):
        changes.append("the parameters differ")
    if changes:
        raise _refusal(folder, "; ".join(changes[:5]))


def require_same_draws(
    folder: str,
    manifest: Mapping[str, Any],
    problem: ProblemDefinition,
    parameters: Mapping[str, Parameter],
    is_from_files: bool,
) -> None:
    """With its own random numbers, a stochastic model repeats the values at the run's test points.

    Args:
        is_from_files: Whether the problem was made from the run's own files, which have not changed.
    """
    probes = manifest.get("probes")
    if not (probes and problem.evaluator.objective.traits.is_noisy):
        return
    if (values := values_at_test_points(manifest, problem, parameters)) is None:
        raise _refusal(folder, "other parameters have a closed form")
    stored = [math.nan if probe["value"] is None else probe["value"] for probe in probes]
    differs = ~np.isclose(values, stored, rtol=_SAME, atol=0, equal_nan=True)
    # On another machine, rounding may turn a few paths.
    if differs.any() and 2 * differs.sum() >= np.isfinite(stored).sum():
        old, new = stored[differs.argmax()], values[differs.argmax()]
        change = f"gave {old:.10g} at a test point, and now give {new:.10g}"
        if not (corrections.is_older(manifest) and (is_from_files or problem.may_be_corrected())):
            raise _refusal(folder, f"the model, its replicates or its seed {change}")
        caveat = corrections.caveat(folder, f"the model and its random numbers {change}", corrections.RESUME)
        warnings.warn(caveat, stacklevel=2)


def values_at_test_points(
    manifest: Mapping[str, Any], problem: ProblemDefinition, parameters: Mapping[str, Parameter]
) -> list[float] | None:
    """None if other parameters have a closed form than in the run."""
    with computing_on(problem.device or cpu_if_any()):
        solves = len(manifest["problem"]["searched"]) < sum(not one.fixed for one in parameters.values())
        inner = InnerProblem(problem.evaluator, parameters, solves)
        if [name for name, one in inner.searched.items() if not one.fixed] != manifest["problem"]["searched"]:
            return None
        theta = search_space(inner.searched)[1].on_host(
            np.array([probe["x"] for probe in manifest["probes"]])
        )
        return inner.evaluator([""] * len(theta), theta, data=inner.data).value.tolist()


def as_in_run(problem: ProblemDefinition, declared: dict[str, Parameter]) -> dict[str, Parameter]:
    """A call of `fit` may have fixed or re-bounded some."""
    now = problem.parameters
    other = {
        name: own
        for name, own in declared.items()
        if (own.lower, own.upper) != (now[name].lower, now[name].upper)
    }
    fix = {name: own.lower for name, own in other.items() if own.fixed}
    bounds = {name: (own.lower, own.upper) for name, own in other.items() if not own.fixed}
    return {name: replace(own, start=None) for name, own in revise(now, fix, bounds).items()}


def _refusal(folder: str, change: str) -> InputError:
    return InputError(
        f"{folder} holds the fit of another problem: {change}. Fit again, with --start or start="
    )
