"""What the analyses have in common: an interval for each parameter, warnings, and how they are shown."""

import math
import time
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.core import display
from jaxfit.core.stored_keys import by_field, by_key
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.store.archive import Archive

_MANY_FAILED = 0.1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Findings:
    """
    Attributes:
        level: Of the intervals, such as 0.95.
        warnings: What should make you doubt them. Each was also given as a Python warning.
        evaluations, failures, seconds: As in a `Result`.
        stop_reason: `finished`, `max_time` or `interrupted`.
    """

    _TITLE: ClassVar[str]

    level: float
    warnings: list[str]
    evaluations: int
    failures: dict[str, int]
    seconds: float
    stop_reason: str
    _warning_codes: list[str]  # the `Topic` of each warning
    _names: list[str]  # of the free parameters
    _is_log: np.ndarray
    _best: np.ndarray
    _fit_value: float  # tells whether the fit has gone on since
    # For each free parameter: whether its ends cannot be trusted, and so are NaN. A warning says why.
    _withheld: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    _fitted: Fitted | None = field(default=None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fitted": None}  # a model can seldom be pickled

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Made anew, so that a field which an earlier release lacks gets its default.
        vars(self).update(vars(type(self)(**state)))

    def _warnings_about(self, *topics: Topic) -> list[str]:
        return [text for code, text in zip(self._warning_codes, self.warnings, strict=True) if code in topics]

    def _is_stale(self, fitted: Fitted) -> bool:
        """Whether the fit has gone on since."""
        return math.isfinite(fitted.value) and not math.isclose(self._fit_value, fitted.value, rel_tol=1e-4)

    def to_frame(self) -> Any:
        """A DataFrame with a row for each free parameter. Values are on linear scale."""
        return display.frame(self._columns())

    def _own_columns(self) -> dict[str, Any]:
        raise NotImplementedError

    def _columns(self) -> dict[str, list]:
        columns: dict[str, Any] = {"parameter": self._names, "best": self._best} | self._own_columns()
        if self._withheld.any():
            columns |= {end: np.where(self._withheld, np.nan, columns[end]) for end in ("lower", "upper")}
        return {name: own.tolist() if isinstance(own, np.ndarray) else own for name, own in columns.items()}

    def _facts(self) -> dict[str, Any]:
        """Those of one kind of analysis, for its summary and for JSON."""
        return {}

    def _summary(self) -> list[str]:
        facts = {name.replace("_", " "): display.cell(own) for name, own in self._facts().items()}
        facts |= {"stopped": self.stop_reason} if self.stop_reason != "finished" else {}
        facts |= {"evaluations": f"{self.evaluations}, of which {sum(self.failures.values())} failed"}
        lines = [f"{name:14} {text}" for name, text in (facts | {"seconds": f"{self.seconds:.2f}"}).items()]
        return [f"{self._TITLE}, with {100 * self.level:g}% intervals", *lines]

    def _with_warnings(self) -> list[str]:
        return [*self._summary(), *(f"Warning: {text}" for text in self.warnings)]

    def __repr__(self) -> str:
        return display.as_text(self._with_warnings(), self._columns())

    def _repr_html_(self) -> str:
        return display.as_html(self._with_warnings(), self._columns())

    def _as_stored(self) -> Archive:
        """In an archive, a key has no leading underscore."""
        parts = {key.lstrip("_"): value for key, value in by_key(self).items() if key != "_fitted"}
        arrays = {name: own for name, own in parts.items() if isinstance(own, np.ndarray)}
        return Archive({name: own for name, own in parts.items() if name not in arrays}, arrays)

    @classmethod
    def _from_stored(cls, archive: Archive) -> Self:
        parts: dict[str, Any] = archive.manifest | dict(archive.arrays)
        private = {f"_{key}": value for key, value in parts.items()}
        return cls(**by_field(cls, parts | private | {"_fitted": None}))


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
        "_warning_codes": [warning.topic.value for warning in warnings],
        "evaluations": evaluations,
        "failures": failures,
        "seconds": time.perf_counter() - began,
        "stop_reason": stop_reason,
        "_names": landscape.names,
        "_is_log": landscape.layout.is_log,
        "_best": fitted.theta[landscape.layout.free],
        "_fit_value": float(np.nan_to_num(fitted.result.best_value)),
    }
