"""What the outcomes of all analyses share: an interval for each parameter, warnings, display and storage."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, get_type_hints

import numpy as np

from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.core import display
from jaxfit.core.stored_keys import by_field, by_key
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.store.archive import Archive
from jaxfit.runtime.store.counts import counts_by_cause

if TYPE_CHECKING:
    from pandas import DataFrame

_MANY_FAILURES = 0.1  # as a share of the simulations


@dataclass(frozen=True, kw_only=True, eq=False)
class AnalysisDetails:
    """What the outcome of an analysis keeps for jaxfit's own modules. Each analysis adds its arrays.

    The fields' names are the keys of stored analyses, so a field that is renamed needs `StoredAs`.

    Attributes:
        names: The free parameters. The arrays of all subclasses follow this order.
        is_log: Whether each is searched on log scale.
        best: Their values at the optimum, on linear scale.
        fit_value: The best value of the fit at the time of the analysis. See `is_stale`.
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
        """Whether the fit has continued to another value since the analysis."""
        return math.isfinite(fitted.value) and not math.isclose(self.fit_value, fitted.value, rel_tol=1e-4)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Findings:
    """The base class of `Profiles`, `Fisher`, `Bootstrap` and `Samples`. It prints as a table.

    Attributes:
        level: The level of the intervals, such as 0.95.
        warnings: Reasons to doubt the intervals. Each was also given as a Python warning.
        warning_codes: A short code for the topic of each warning, which outlasts changes of its wording.
        evaluations: The number of parameter vectors that were simulated.
        failures: How many of them failed, for each cause.
        seconds: The time taken, with that of earlier calls which this one continues.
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
        # Pickles of earlier releases have keys with a leading underscore, and may lack the warnings' codes.
        values = {key.lstrip("_"): value for key, value in state.items()}
        values.setdefault("warning_codes", [""] * len(values["warnings"]))
        vars(self).update(vars(_from_stored_values(type(self), values)))

    def warnings_about(self, *topics: Topic) -> list[str]:
        """Return the warnings that have one of these codes."""
        return [text for code, text in zip(self.warning_codes, self.warnings, strict=True) if code in topics]

    def to_frame(self) -> "DataFrame":
        """Return the table of intervals.

        Returns:
            A DataFrame with a row for each parameter. It has the `best` value, the interval's `lower` and
            `upper` end, and the columns that the class describes, all on linear scale. An end that cannot be
            trusted is NaN, and `warnings` says why.

        Example:
            >>> result = jaxfit.minimize(lambda x: (x[0] - 1) ** 2 / 2, [(-9, 9)], "lbfgs")
            >>> jaxfit.fisher(result, value_is="nllh").to_frame().round(2).loc["x0"].to_dict()
            {'best': 1.0, 'standard_error': 1.0, 'lower': -0.96, 'upper': 2.96}
        """
        return display.frame(self.to_columns())

    def to_columns(self) -> dict[str, list]:
        """Return the table of `to_frame` as plain lists, which needs no pandas."""
        details = self.details
        columns: dict[str, Any] = {"parameter": details.names, "best": details.best} | self._estimates()
        if details.withheld.any():
            columns |= {end: np.where(details.withheld, np.nan, columns[end]) for end in ("lower", "upper")}
        return {heading: np.asarray(column).tolist() for heading, column in columns.items()}

    def _estimates(self) -> dict[str, Any]:
        """Return the columns that follow `best`. They include `lower` and `upper`."""
        raise NotImplementedError

    def facts(self) -> dict[str, Any]:
        """Return the facts that only this kind of analysis has, for its summary and for JSON."""
        return {}

    def summary_lines(self) -> list[str]:
        """Return the lines that `print` shows above the warnings and the table."""
        facts = {name.replace("_", " "): display.cell(value) for name, value in self.facts().items()}
        if self.stop_reason != "finished":
            facts["stopped"] = self.stop_reason
        facts["evaluations"] = f"{self.evaluations}, of which {sum(self.failures.values())} failed"
        facts["seconds"] = f"{self.seconds:.2f}"
        lines = [f"{name:14} {text}" for name, text in facts.items()]
        return [f"{self._TITLE}, with {100 * self.level:g}% intervals", *lines]

    def _lines_above_table(self) -> list[str]:
        return [*self.summary_lines(), *(f"Warning: {text}" for text in self.warnings)]

    def __repr__(self) -> str:
        return display.as_text(self._lines_above_table(), self.to_columns())

    def _repr_html_(self) -> str:
        return display.as_html(self._lines_above_table(), self.to_columns())


AnyFindings = TypeVar("AnyFindings", bound=Findings)


def with_fit(findings: AnyFindings, fitted: Fitted) -> AnyFindings:
    """Return a copy that knows its fit, as predictions and plots need."""
    return replace(findings, details=replace(findings.details, fitted=fitted))


def as_archive(findings: Findings) -> Archive:
    values = _stored_values(findings)
    arrays = {key: value for key, value in values.items() if isinstance(value, np.ndarray)}
    return Archive({key: value for key, value in values.items() if key not in arrays}, arrays)


def from_archive(findings_type: type[AnyFindings], archive: Archive) -> AnyFindings:
    """Open a stored analysis. It raises `KeyError` if the archive lacks a field that has no default."""
    return _from_stored_values(findings_type, archive.manifest | dict(archive.arrays))


def _stored_values(findings: Findings) -> dict[str, Any]:
    """Return the fields and the details in one flat dictionary, as archives and pickles hold them."""
    values = by_key(findings) | by_key(findings.details)
    del values["details"], values["fitted"]
    return values


def _from_stored_values(findings_type: type[AnyFindings], values: dict[str, Any]) -> AnyFindings:
    details_type = get_type_hints(findings_type)["details"]
    details = details_type(**by_field(details_type, values | {"fitted": None}))
    return findings_type(**by_field(findings_type, values | {"details": details}))


def common_details(landscape: Landscape) -> dict[str, Any]:
    """Return the arguments that every `AnalysisDetails` takes."""
    return {
        "names": landscape.names,
        "is_log": landscape.layout.is_log,
        "best": landscape.fitted.theta[landscape.layout.free],
        "fit_value": float(np.nan_to_num(landscape.fitted.value)),
    }


def common_fields(
    landscape: Landscape, level: float, warnings: list[Caveat], seconds: float, stop_reason: str
) -> dict[str, Any]:
    """Return the arguments that every `Findings` takes. It adds the warnings that any analysis may need."""
    warnings, failures = list(warnings), counts_by_cause(landscape.evaluation_counts)
    parameters = landscape.fitted.parameters.items()
    if integers := [name for name, parameter in parameters if parameter.integer and not parameter.fixed]:
        text = f"The integers {display.listed(integers)} are held at their best values."
        warnings.append(Caveat(Topic.INTEGERS_HELD, text))
    if landscape.objective.traits.is_noisy:
        text = (
            "The model is stochastic, and one fixed set of its random numbers was used. The intervals "
            "hold only if more replicates would change little."
        )
        warnings.append(Caveat(Topic.STOCHASTIC_MODEL, text))
    if (failed := sum(failures.values())) > _MANY_FAILURES * landscape.evaluations:
        text = (
            f"{failed} of {landscape.evaluations} simulations failed, and their parameters count as "
            f"impossible. Most often, {max(failures, key=failures.__getitem__)}."
        )
        warnings.append(Caveat(Topic.MANY_FAILURES, text))
    return {
        "level": level,
        "warnings": [warning.text for warning in warnings],
        "warning_codes": [warning.topic.value for warning in warnings],
        "evaluations": landscape.evaluations,
        "failures": failures,
        "seconds": seconds,
        "stop_reason": stop_reason,
    }
