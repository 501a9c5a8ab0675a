"""Tells whether a stored run's values differ because jaxfit was corrected, or because its problem changed.

After a correction the run may go on. After a change of the problem it is refused.

Version 2 of the numerics fits tolerances to the states' sizes, finds switch times, and reads some tables
otherwise. A run from before has no version in its manifest.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.core.parameters import Parameter, nominal_value
from jaxfit.core.topics import Caveat, Topic
from jaxfit.fitting import fingerprint
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.runtime.search.revaluation import ConvertPoints

NUMERICS = 2
EARLIER_DATA = "earlier_data"
RESUME = "Its best point may no longer be the best. Resume the run, which searches on from it"


def is_older(manifest: Mapping[str, Any]) -> bool:
    """Whether the run is of a `Problem`, and its values are from before the last correction."""
    return "data" in manifest["problem"] and manifest.get("numerics", 1) < NUMERICS


def has_same_files(stored: Mapping[str, Any], source: Mapping[str, Any] | None) -> bool:
    """Whether the command line has made the problem from the very files and options of the stored run."""
    before = stored.get("source")
    if not (before and source):
        return False
    return all(before.get(key) == source.get(key) for key in ("problem", "data", "changes")) and all(
        source.get("files", {}).get(name, digest) == digest
        for name, digest in before.get("files", {}).items()
    )


def data_digests(problem: ProblemDefinition) -> dict[str, str]:
    """Return the hashes of the measurements as they are read now, and as an earlier release read them."""
    readings = {"data": problem, EARLIER_DATA: problem.with_measured_constants()}
    return {key: fingerprint.digest(reading.measurement_columns()) for key, reading in readings.items()}


def with_data_read_anew(manifest: Mapping[str, Any], digests: Mapping[str, Any]) -> dict[str, Any]:
    """Return the manifest, with the data's present digest if an earlier release has read the same data."""
    if is_older(manifest) and manifest["problem"]["data"] == digests.get(EARLIER_DATA):
        return {**manifest, "problem": manifest["problem"] | {"data": digests["data"]}}
    return dict(manifest)


def explain(old: float | None, unrefined: Callable[[], float | None], may_be_corrected: bool) -> bool:
    """Return whether the corrections explain that a value has moved, in a run that names no files.

    Args:
        old: The stored value, or None if the evaluation had failed.
        unrefined: Gives the value now, but with one absolute tolerance for all states.
        may_be_corrected: Whether the model has what was simulated wrongly: a switch that may have been
            stepped over, or a reaction that could take a count below zero.
    """
    if (
        old is None or may_be_corrected
    ):  # an old failure may be from a state just below zero, which now passes
        return True
    return math.isclose(old, unrefined() or 0, rel_tol=1e-3)


def was_likelihood(old: Sequence[float | None], new: Sequence[float | None]) -> bool:
    """Whether the old values at some points are the new ones, or half of them, plus a constant.

    Without a noise level, a log transform made the objective a likelihood with an SD of 1. It is chi2 now.
    And a column that repeats a constant of the model added a constant to a likelihood.
    """
    values = np.array([old, new], dtype=float)
    before, now = values[:, np.isfinite(values).all(axis=0)]
    return now.size > 1 and any(np.ptp(before - share * now) < 1e-4 * np.ptp(now) for share in (0.5, 1))


def conversion(stored: Mapping[str, Any], searched: Mapping[str, Parameter]) -> ConvertPoints:
    """Return a function from the stored run's points to those of the present search, matched by name."""
    declared, old_names = fingerprint.as_declared(stored["problem"]), stored["problem"]["searched"]
    best = stored["result"]["best_parameters"]
    free = {name: parameter for name, parameter in searched.items() if not parameter.fixed}

    def column(x: np.ndarray, name: str, parameter: Parameter) -> np.ndarray:
        if name in old_names:
            values = x[:, old_names.index(name)]
            values = 10.0**values if declared[name].scale == "log" else values
        else:
            values = np.full(len(x), nominal_value(parameter) if best.get(name) is None else best[name])
        values = np.clip(values, parameter.lower, parameter.upper)
        return np.log10(values) if parameter.scale == "log" else values

    def convert(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.stack([column(x, name, parameter) for name, parameter in free.items()], axis=1)

    return convert


def caveat(folder: str, change: str, consequence: str) -> Caveat:
    text = f"{folder} is from an earlier release, whose values this one corrects: {change}. {consequence}"
    return Caveat(Topic.VALUES_CORRECTED, text)
