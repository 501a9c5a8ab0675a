"""What the analyses have in common: an interval for each parameter, warnings, and how they are shown."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar, get_type_hints

import numpy as np

from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.core import display
from jaxfit.core.stored_keys import by_field, by_key
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.store.archive import Archive

_MANY_FAILED = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class AnalysisDetails:
    """What the outcome of an analysis keeps for jaxfit's own modules. Each analysis adds its arrays.

    The fields' names are the keys of stored analyses, so a field that is renamed needs `StoredAs`.

    Attributes:
        names: The free parameters. The arrays of all subclasses follow this order.
        is_log: Whether each is searched on log scale.
        best: Their values at the optimum, on linear scale.
        fit_value: The value of the fit that was analysed, which tells whether it has gone on since.
        withheld: Whether the ends of each interval cannot be trusted, and so are NaN. A warning says why.
        fitted: The fit. It is neither stored nor pickled, as a model seldom can be.
    """

    names: list[str]
    is_log: np.ndarray
    best: np.ndarray
    fit_value: float
    withheld: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    fitted: Fitted | None = None

    def is_stale(self, fitted: Fitted) -> bool:
        """Whether the fit has gone on since the analysis."""
        return math.isfinite(fitted.value) and not math.isclose(self.fit_value, fitted.value, rel_tol=1e-4)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Findings:
    """What the outcomes of all analyses have in common.

    Attributes:
        level: Of the intervals, such as 0.95.
        warnings: What should make you doubt them. Each was also given as a Python warning.
        warning_codes: A short code for the topic of each warning.
        evaluations, failures, seconds: As in a `Result`.
        stop_reason: `finished`, `max_time` or `interrupted`.
        details: What jaxfit's own plots and reports read. It may change between releases.
    """

    _TITLE: ClassVar[str]

    level: float
    warnings: list[str]
    evaluations: int
    failures: dict[str, int]
    seconds: float
    stop_reason: str
    warning_codes: list[str]
    details: AnalysisDetails

    def __getstate__(self) -> dict[str, Any]:
        return _stored_values(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases have pickled some keys with a leading underscore, and the first has no codes.
        values = {key.lstrip("_"): value for key, value in state.items()}
        values.setdefault("warning_codes", [""] * len(values["warnings"]))
        vars(self).update(vars(_from_stored_values(type(self), values)))

    def warnings_about(self, *topics: Topic) -> list[str]:
        """Return the warnings that have one of these codes."""
        return [text for code, text in zip(self.warning_codes, self.warnings, strict=True) if code in topics]

    def to_frame(self) -> Any:
        """A DataFrame with a row for each free parameter. Values are on linear scale."""
        return display.frame(self.to_columns())

    def _own_columns(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_columns(self) -> dict[str, list]:
        """Return the table of `to_frame` as plain lists, which needs no pandas."""
        columns: dict[str, Any] = {
            "parameter": self.details.names,
            "best": self.details.best,
        } | self._own_columns()
        if self.details.withheld.any():
            columns |= {
                end: np.where(self.details.withheld, np.nan, columns[end]) for end in ("lower", "upper")
            }
        return {name: own.tolist() if isinstance(own, np.ndarray) else own for name, own in columns.items()}

    def facts(self) -> dict[str, Any]:
        """Those of one kind of analysis, for its summary and for JSON."""
        return {}

    def summary_lines(self) -> list[str]:
        """Return the lines that `print` shows above the warnings and the table."""
        facts = {name.replace("_", " "): display.cell(own) for name, own in self.facts().items()}
        facts |= {"stopped": self.stop_reason} if self.stop_reason != "finished" else {}
        facts |= {"evaluations": f"{self.evaluations}, of which {sum(self.failures.values())} failed"}
        lines = [f"{name:14} {text}" for name, text in (facts | {"seconds": f"{self.seconds:.2f}"}).items()]
        return [f"{self._TITLE}, with {100 * self.level:g}% intervals", *lines]

    def _with_warnings(self) -> list[str]:
        return [*self.summary_lines(), *(f"Warning: {text}" for text in self.warnings)]

    def __repr__(self) -> str:
        return display.as_text(self._with_warnings(), self.to_columns())

    def _repr_html_(self) -> str:
        return display.as_html(self._with_warnings(), self.to_columns())


_AnyFindings = TypeVar("_AnyFindings", bound=Findings)


def with_fit(findings: _AnyFindings, fitted: Fitted) -> _AnyFindings:
    """Return a copy that knows its fit, as predictions and plots need."""
    return replace(findings, details=replace(findings.details, fitted=fitted))


def as_archive(findings: Findings) -> Archive:
    values = _stored_values(findings)
    arrays = {key: value for key, value in values.items() if isinstance(value, np.ndarray)}
    return Archive({key: value for key, value in values.items() if key not in arrays}, arrays)


def from_archive(findings_type: type[_AnyFindings], archive: Archive) -> _AnyFindings:
    """Open a stored analysis. It raises `KeyError` if the archive lacks a field that has no default."""
    return _from_stored_values(findings_type, archive.manifest | dict(archive.arrays))


def _stored_values(findings: Findings) -> dict[str, Any]:
    """Archives and pickles hold the details beside the other fields."""
    values = by_key(findings) | by_key(findings.details)
    del values["details"], values["fitted"]
    return values


def _from_stored_values(findings_type: type[_AnyFindings], values: dict[str, Any]) -> _AnyFindings:
    details_type = get_type_hints(findings_type)["details"]
    details = details_type(**by_field(details_type, values | {"fitted": None}))
    return findings_type(**by_field(findings_type, values | {"details": details}))


def common_details(landscape: Landscape) -> dict[str, Any]:
    """Return the arguments of any `AnalysisDetails`."""
    fitted = landscape.fitted
    return {
        "names": landscape.names,
        "is_log": landscape.layout.is_log,
        "best": fitted.theta[landscape.layout.free],
        "fit_value": float(np.nan_to_num(fitted.result.best_value)),
    }


def common(landscape: Landscape, level: float, warnings: list[Caveat], began: float, stop_reason: str) -> Any:
    """The arguments of any `Findings`. `began` is a `time.perf_counter`."""
    fitted, evaluations, failures = (
        landscape.fitted,
        int(landscape.evaluation_counts.sum()),
        landscape.failures,
    )
    warnings = list(warnings)
    if integers := [name for name, own in fitted.parameters.items() if own.integer and not own.fixed]:
        text = f"The integers {display.listed(integers)} are held at their best values."
        warnings.append(Caveat(Topic.INTEGERS_HELD, text))
    if landscape.objective.traits.is_noisy:
        text = (
            "The model is stochastic, and one fixed set of its random numbers was used. The intervals "
            "hold only if more replicates would change little."
        )
        warnings.append(Caveat(Topic.STOCHASTIC_MODEL, text))
    if sum(failures.values()) > _MANY_FAILED * evaluations:
        text = (
            f"{sum(failures.values())} of {evaluations} simulations failed, and their parameters count as "
            f"impossible. Most often, {max(failures, key=failures.__getitem__)}."
        )
        warnings.append(Caveat(Topic.MANY_FAILURES, text))
    return {
        "level": level,
        "warnings": [warning.text for warning in warnings],
        "warning_codes": [warning.topic.value for warning in warnings],
        "evaluations": evaluations,
        "failures": failures,
        "seconds": time.perf_counter() - began,
        "stop_reason": stop_reason,
    }
