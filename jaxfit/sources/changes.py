"""Checks that a problem is still the one of a stored run, before the run is analysed with it.

The manifest holds digests of the data, and values at a few test points. If a value differs because this
release corrects an earlier one (see `jaxfit.fitting.corrections`), the run opens with a warning.
"""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfit.core.devices import computing_on, cpu_if_any
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter, revise
from jaxfit.core.result import HISTORY_COLUMNS, Result, with_details
from jaxfit.core.space import search_space
from jaxfit.fitting import corrections, fingerprint
from jaxfit.fitting.host import file_hashes
from jaxfit.fitting.host.problem import Host
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.evaluation.inner_problem import InnerProblem
from jaxfit.objective.evaluation.settling import Accuracy

_BEST_VALUE_RTOL = 1e-4  # how much the best value may differ on another machine or in another release
_TEST_POINT_RTOL = 1e-6  # how much a stochastic model's value at a test point may differ on another machine


def require_same_host(folder: str, manifest: Mapping[str, Any], host: Host) -> None:
    stored, call = manifest["problem"], host.definition.call
    changes = _changed_parts(stored, fingerprint.host_parts(call))
    changes += file_hashes.changes(manifest.get("host_files"), file_hashes.digests(call))
    if list(stored["parameters"]) != list(host.parameters):
        changes.append("the parameters differ")
    if changes:
        raise _refusal(folder, "; ".join(changes[:5]))


def _changed_parts(stored: dict[str, Any], parts: Mapping[str, str]) -> list[str]:
    """Compare all but the parameters, which a run may have fixed or re-bounded. Return a clause for each."""
    current = {"parameters": stored["parameters"], "searched": stored["searched"], **parts}
    return sorted(fingerprint.changes_of_problem(stored, current))


def _refusal(folder: str, change: str) -> InputError:
    return InputError(
        f"{folder} holds the fit of another problem: {change}. Fit again, with --start or start="
    )


class RunCheck:
    """Compares a stored run with a problem.

    Args:
        folder, manifest: The run's folder, and the manifest that it holds.
        is_from_files: Whether the problem was built from the run's own files, which have not changed. Then
            only a correction can have changed its values.
    """

    def __init__(
        self, folder: str, manifest: Mapping[str, Any], problem: ProblemDefinition, is_from_files: bool
    ) -> None:
        self._folder, self._problem, self._is_from_files = folder, problem, is_from_files
        self._manifest = corrections.with_data_read_anew(manifest, corrections.data_digests(problem))
        self._is_older = corrections.is_older(self._manifest)  # the run is from before the last correction

    def checked(self, result: Result) -> Result:
        """Return the run's result, with corrected values if need be. Raise if the problem has changed."""
        stored, problem = self._manifest["problem"], self._problem
        if list(stored["parameters"]) != list(problem.parameters):
            raise _refusal(self._folder, "the parameters differ")
        parts = {"data": fingerprint.digest(problem.measurement_columns()), **problem.noise_options()}
        changed_parts = "; ".join(_changed_parts(stored, parts))
        # An earlier release may have read other data from the same files. Then a value must have moved too.
        if changed_parts and not (self._is_older and self._is_from_files):
            raise _refusal(self._folder, changed_parts)
        is_noisy = problem.evaluator.objective.traits.is_noisy
        old = new = result.best_value
        if not (is_noisy or math.isnan(old)) and (self._is_older or not result.value_range):
            new = self._value(result.x)
        has_moved = not (math.isnan(old) or _is_same_value(result, new))
        change = f"the value at its best point was {old:.10g}, and is {new:.10g} now"
        if has_moved and self._is_correction(result, new):
            warnings.warn(corrections.caveat(self._folder, change, corrections.RESUME), stacklevel=2)
            return self._evaluated_again(result, new)
        if changed_parts:
            raise _refusal(self._folder, changed_parts)
        if has_moved and not result.value_range:  # a value with a range is too uncertain to compare
            raise _refusal(self._folder, change)
        if is_noisy and self._manifest.get("probes"):
            self._require_same_draws()
        return result

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The problem's parameters as the run had them, where `fit` may have fixed or re-bounded some."""
        current, fix, bounds = self._problem.parameters, {}, {}
        for name, stored in fingerprint.as_declared(self._manifest["problem"]).items():
            if (stored.lower, stored.upper) == (current[name].lower, current[name].upper):
                continue
            if stored.fixed:
                fix[name] = stored.lower
            else:
                bounds[name] = (stored.lower, stored.upper)
        revised = revise(current, fix, bounds)
        return {name: replace(parameter, start=None) for name, parameter in revised.items()}

    def _value(self, point: Sequence[float] | np.ndarray, refines: bool = True) -> float:
        problem = self._problem.at_accuracy(Accuracy(refines=refines))
        by_name = dict(zip(problem.parameters, point, strict=True))
        return float(problem.evaluate_points(by_name, details=True).value[0])

    def _is_correction(self, result: Result, new: float) -> bool:
        """Whether a correction in this release explains that the best value is now `new`."""
        if not self._is_older or math.isnan(new):
            return False
        old, unrefined = result.best_value, functools.partial(self._value, result.x, refines=False)
        if self._is_from_files or corrections.explain(old, unrefined, self._problem.may_be_corrected()):
            return True
        before = [probe["value"] for probe in self._manifest["probes"]]
        now = self._values_at_test_points() or []
        return bool(now) and corrections.was_likelihood([old, *before], [new, *now])

    def _evaluated_again(self, result: Result, best_value: float) -> Result:
        """Return the result with the present values of its best points."""
        points = [point for _, *point in result.details.best_sets[1:] if not any(map(math.isnan, point))]
        others = [(self._value(point), *point) for point in points]
        sets = ((best_value, *result.x.tolist()), *sorted(row for row in others if row[0] >= best_value))
        # The search has not ended at the corrected values, and its table of starts holds the old ones.
        result = with_details(result, best_sets=sets, starts=())
        return replace(
            result, best_value=best_value, stop_reason="running", searches=None, agreeing_searches=None
        )

    def _require_same_draws(self) -> None:
        """Refuse a stochastic model that no longer gives the stored values at the test points."""
        if (values := self._values_at_test_points()) is None:
            raise _refusal(self._folder, "other parameters have a closed form")
        stored = np.array([probe["value"] for probe in self._manifest["probes"]], float)  # None becomes NaN
        differs = ~np.isclose(values, stored, rtol=_TEST_POINT_RTOL, atol=0, equal_nan=True)
        # On another machine, rounding may send a few paths another way. So half of the points must differ.
        if differs.any() and 2 * differs.sum() >= np.isfinite(stored).sum():
            old, new = stored[differs.argmax()], values[differs.argmax()]
            change = f"gave {old:.10g} at a test point, and now give {new:.10g}"
            if not (self._is_older and (self._is_from_files or self._problem.may_be_corrected())):
                raise _refusal(self._folder, f"the model, its replicates or its seed {change}")
            change = f"the model and its random numbers {change}"
            warnings.warn(corrections.caveat(self._folder, change, corrections.RESUME), stacklevel=2)

    def _values_at_test_points(self) -> list[float] | None:
        """Evaluate the run's test points. Return None if the run has searched for other parameters."""
        searched, probes = self._manifest["problem"]["searched"], self._manifest["probes"]
        with computing_on(self._problem.device or cpu_if_any()):
            inner = InnerProblem(self._problem.evaluator, self.parameters, solves=True, unsolved=searched)
            if [name for name, parameter in inner.searched.items() if not parameter.fixed] != searched:
                return None
            _, layout = search_space(inner.searched)
            theta = layout.on_host(np.array([probe["x"] for probe in probes]))
            return inner.evaluator([""] * len(theta), theta, data=inner.data).value.tolist()


def _is_same_value(result: Result, value: float) -> bool:
    """Compare a value with the run's best one.

    A perfect fit's value is rounding noise. So a difference that is tiny beside the run's early values passes
    too.
    """
    column = HISTORY_COLUMNS.index("best_value")
    largest = max((abs(row[column]) for row in result.details.history), default=0)
    negligible = min(1e-9 * largest, _BEST_VALUE_RTOL)
    return math.isclose(value, result.best_value, rel_tol=_BEST_VALUE_RTOL, abs_tol=negligible)
