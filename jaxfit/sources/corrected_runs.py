"""Opens a run of an earlier release whose best value this release corrects; see `fitting.corrections`."""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxfit.core.result import Result, with_details
from jaxfit.fitting import corrections, fingerprint
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.sources.changes import as_in_run, values_at_test_points

_SAME = 1e-4  # by which another machine or release may differ in a value


def corrected(
    folder: str, manifest: Mapping[str, Any], problem: ProblemDefinition, result: Result, is_from_files: bool
) -> Result | None:
    """The result with its sets evaluated again, or None if no correction has moved its best value.

    Args:
        is_from_files: Whether the problem was made from the run's own files, which have not changed.
    """
    is_comparable = list(result.best_parameters) == list(problem.parameters) and not math.isnan(
        result.best_value
    )
    if not (corrections.is_older(manifest) and is_comparable) or problem.evaluator.objective.traits.is_noisy:
        return None

    def value(point: Any, accuracy: Accuracy = Accuracy()) -> float:  # noqa: B008
        named = dict(zip(problem.parameters, point, strict=True))
        return float(problem.at_accuracy(accuracy).evaluate_points(named, details=True).value[0])

    old, new = result.best_value, value(result.x)
    next_to_nothing = min(1e-9 * max((abs(row[3]) for row in result.details.history), default=0), _SAME)
    if math.isnan(new) or math.isclose(old, new, rel_tol=_SAME, abs_tol=next_to_nothing):
        return None
    has_same_data = manifest["problem"]["data"] == fingerprint.digest(problem.measurement_columns())
    unrefined = functools.partial(value, result.x, Accuracy(refines=False))

    def is_explained() -> bool:
        if corrections.explain(old, unrefined, problem.may_be_corrected()):
            return True
        declared = fingerprint.as_declared(manifest["problem"])
        now = values_at_test_points(manifest, problem, as_in_run(problem, declared)) or []
        before = [probe["value"] for probe in manifest["probes"]]
        return bool(now) and corrections.was_likelihood([old, *before], [new, *now])

    if not (is_from_files or (has_same_data and is_explained())):
        return None
    change = f"the value at its best point was {old:.10g}, and is {new:.10g} now"
    warnings.warn(corrections.caveat(folder, change, corrections.RESUME), stacklevel=2)
    others = [
        (value(point), *point)
        for _, *point in result.details.best_sets[1:]
        if not any(map(math.isnan, point))
    ]
    sets = ((new, *result.x.tolist()), *sorted(row for row in others if row[0] >= new))
    # The search has not ended at the corrected values, and its table of starts holds the old ones.
    return replace(with_details(result, best_sets=sets, starts=()), best_value=new, stop_reason="running")
