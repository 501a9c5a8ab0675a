"""What a fit returns."""

import dataclasses
import functools
import math
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from jaxfit.core import display
from jaxfit.core.stored_keys import StoredAs, by_field, by_key

HISTORY_COLUMNS = ("island", "seconds", "evaluations", "best_value", "migrants_taken")
Rows = tuple[tuple[float, ...], ...]


def as_rows(table: np.ndarray) -> Rows:
    return tuple(map(tuple, table.tolist()))


class Start(NamedTuple):
    """One search of a multistart. Parameters are on linear scale; `value` is NaN if it found none."""

    begin: dict[str, float]
    end: dict[str, float]
    value: float
    iterations: int
    stop_reason: str


class Origin(NamedTuple):
    """What the analyses need beside a result. Any of it may be unknown."""

    subject: Any = None  # a `Problem`, a `Host`, or the objective of `minimize`
    parameters: Any = None  # as the fit had them
    folder: Any = None
    source: Any = None  # the files and options from which the command line has made the subject


@dataclass(frozen=True, kw_only=True)
class FitDetails:
    """What a `Result` keeps for jaxfit's own modules. The values are plain, so that `asdict` gives JSON.

    Attributes:
        starts: The searches of a multistart.
        draws: For a noisy objective, how many fresh evaluations were made for `best_value`, and how many of
            those failed.
        tightenings: How often the problem's tolerances had to be tightened for `best_value`.
        history: Rows with the `HISTORY_COLUMNS`.
        best_sets: Rows of a value and all parameters, the best first.
    """

    starts: Annotated[tuple[Start, ...], StoredAs("_starts")] = ()
    draws: Annotated[tuple[int, int], StoredAs("_draws")] = (0, 0)
    tightenings: Annotated[int, StoredAs("_tightenings")] = 0
    history: Annotated[Rows, StoredAs("_moments")] = field(default=(), compare=False)
    best_sets: Annotated[Rows, StoredAs("_best_sets")] = field(default=(), compare=False)

    @property
    def failed_draws_note(self) -> str:
        """A sentence about the fresh evaluations that failed, or an empty string if none did."""
        made, failed = self.draws
        return f"{failed} of {made} fresh evaluations at the best parameters failed" if failed else ""


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of `fit` or `minimize`.

    Attributes:
        best_value: At the problem's own tolerance, or at a tighter one if it needs that; NaN if no evaluation
            succeeded. For a noisy objective, the mean of fresh evaluations at the best parameters, and NaN
            until there are some.
        standard_error: Of that mean; None where there is no noise.
        value_range: None, unless no tolerance settles the value, as in a chaotic model. Then it holds the
            least and the greatest value at the best parameters, and `best_value` is only the greatest.
        best_parameters: All parameters by name, the fixed ones too, on linear scale.
        evaluations: Parameter vectors simulated, those in finite differences too.
        failures: How many of them failed, for each cause.
        sensitivities: The Jacobians and gradients that were computed beside those.
        seconds: The whole run, of which `compile_seconds` went into compiling.
        stop_reason: `target`, `max_evals`, `max_time`, `converged`, `unsettled`, `interrupted` or `failed`;
            or `running`, for a stored run that has not ended.
        device: `cpu` or the GPU's name: where the search ran, or where it last went on.
        warnings: All that were given while the problem was read and fitted, also before a run was resumed.
        warning_codes: A short code for the topic of each warning, which outlasts changes of its wording.
        details, origin: What jaxfit's own analyses read. They may change between releases.
    """

    best_value: float
    best_parameters: dict[str, float]
    evaluations: int
    failures: dict[str, int]
    sensitivities: int
    seconds: float
    compile_seconds: float
    stop_reason: str
    algorithm: str
    seed: int
    standard_error: float | None = None
    value_range: list[float] | None = None
    islands: int = 1
    device: str = "cpu"
    warnings: list[str] = field(default_factory=list)
    warning_codes: Annotated[list[str], StoredAs("_warning_codes")] = field(default_factory=list, repr=False)
    details: FitDetails = field(default=FitDetails(), repr=False)
    # It is no field, and so is neither pickled nor copied by `replace`: a model can seldom be pickled.
    origin: ClassVar[Origin] = Origin()

    # HANDOVER: these forwarders, and `_taking_old_keywords` below.
    _origin = property(lambda self: self.origin)
    _tightenings = property(lambda self: self.details.tightenings)
    _moments = property(lambda self: self.details.history)
    _best_sets = property(lambda self: self.details.best_sets)
    _failed_draws = property(lambda self: self.details.failed_draws_note)

    def _of(self, origin: Origin) -> "Result":  # HANDOVER
        return set_origin(self, origin)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the details beside the other fields."""
        state = by_key(self)
        details = state.pop("details")
        return state | by_key(details)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Made anew, so that a field which an earlier release lacks gets its default.
        details = FitDetails(**by_field(FitDetails, state))
        vars(self).update(vars(type(self)(**by_field(type(self), state), details=details)))

    def to_frame(self) -> Any:
        """A DataFrame of the best parameters."""
        return display.frame(self._columns())

    def _columns(self) -> dict[str, list]:
        return {"parameter": list(self.best_parameters), "value": list(self.best_parameters.values())}

    def _repr_html_(self) -> str:
        return display.as_html(self.summary_lines(), self._columns())

    @functools.cached_property
    def history(self) -> Any:
        """A DataFrame of moments at which an island's best value fell, thinned to some hundreds for each."""
        import pandas

        counts = dict.fromkeys(["island", "evaluations", "migrants_taken"], int)
        rows = np.reshape(self.details.history, (-1, len(HISTORY_COLUMNS)))
        return pandas.DataFrame(rows, columns=HISTORY_COLUMNS).astype(counts)

    @functools.cached_property
    def best_sets(self) -> Any:
        """A DataFrame of good parameter sets, indexed by their values, the best first."""
        import pandas

        rows = np.reshape(self.details.best_sets, (-1, 1 + len(self.best_parameters)))
        return pandas.DataFrame(
            rows[:, 1:], pandas.Index(rows[:, 0], name="value"), list(self.best_parameters)
        )

    @property
    def failed_evaluations(self) -> int:
        return sum(self.failures.values())

    @functools.cached_property
    def starts(self) -> Any:
        """A DataFrame of the searches: `value`, `iterations`, `stop_reason`, `begin_*`, `end_*`."""
        import pandas

        points = [f"{end}_{name}" for end in ("begin", "end") for name in self.best_parameters]
        rows = [(*start[2:], *start.begin.values(), *start.end.values()) for start in self.details.starts]
        return pandas.DataFrame(rows, columns=[*Start._fields[2:], *points]).rename_axis("start")

    @property
    def x(self) -> np.ndarray:
        return np.array(list(self.best_parameters.values()))

    @property
    def fun(self) -> float:
        return self.best_value

    @property
    def nfev(self) -> int:
        return self.evaluations

    @property
    def success(self) -> bool:
        """Whether the search converged or met its target. As in SciPy, a spent budget is no success."""
        return self.stop_reason in ("converged", "target")

    @property
    def message(self) -> str:
        if not math.isnan(self.best_value):
            return _MESSAGES[self.stop_reason]
        if self.has_point:
            return self.details.failed_draws_note or "the value of its best parameters is not confirmed yet"
        if self.stop_reason == "running":
            return "it has not ended, and has no value yet"
        causes = "; ".join(f"in {count}, {cause}" for cause, count in self.failures.items())
        return f"no evaluation gave a value: {causes}" if causes else "it stopped before the first evaluation"

    @property
    def has_point(self) -> bool:
        """Whether it has best parameters. An unfinished or noisy run may have some without a value."""
        return not all(map(math.isnan, (self.best_value, *self.best_parameters.values())))

    def summary_lines(self) -> list[str]:
        """Return the lines that `print` shows above the parameters."""
        has_value = not math.isnan(self.best_value)
        value = f"{self.best_value:.10g}" if has_value else "none"
        if self.value_range:
            value = display.as_range(*self.value_range)
        if self.standard_error is not None:
            value += f", with a standard error of {self.standard_error:.2g}"
        lines = [f"best value   {value}"]
        if has_value and self.details.failed_draws_note:
            lines.append(f"             {self.details.failed_draws_note}")
        lines.append(f"stopped      {self.message}")
        lines.append(f"evaluations  {self.evaluations}, of which {self.failed_evaluations} failed")
        if has_value:  # otherwise the message has named the causes
            lines += [f"             {count}: {cause}" for cause, count in self.failures.items()]
        lines.append(f"seconds      {self.seconds:.2f}, of which {self.compile_seconds:.2f} to compile")
        if self.device != "cpu":
            lines.append(f"device       {self.device}")
        return lines

    def __str__(self) -> str:
        lines, width = self.summary_lines(), max(map(len, self.best_parameters), default=0)
        values = [f"{name:{width}}  {value:.8g}" for name, value in self.best_parameters.items()]
        return "\n".join([*lines, "", *values] if self.has_point else lines)


def _taking_old_keywords(constructor: Any) -> Any:  # HANDOVER
    @functools.wraps(constructor)
    def construct(result: Result, **fields: Any) -> None:
        old = by_field(FitDetails, fields)
        fields = {name: value for name, value in fields.items() if name not in by_key(FitDetails())}
        if old:
            fields["details"] = dataclasses.replace(fields.get("details", FitDetails()), **old)
        constructor(result, **fields)

    return construct


Result.__init__ = _taking_old_keywords(Result.__init__)  # type: ignore[method-assign]  # HANDOVER

_AnyResult = TypeVar("_AnyResult", bound=Result)


def set_origin(result: _AnyResult, origin: Origin) -> _AnyResult:
    """Tell a result what was fitted, and return it."""
    object.__setattr__(result, "origin", origin)
    return result


def with_details(result: _AnyResult, **changes: Any) -> _AnyResult:
    """Return a copy in which some fields of `FitDetails` are replaced. Like any copy, it has no origin."""
    return dataclasses.replace(result, details=dataclasses.replace(result.details, **changes))


_MESSAGES = {
    "target": "it reached the target",
    "max_evals": "it used up its evaluations",
    "max_time": "it used up its time",
    "converged": "it converged",
    "unsettled": "it found a best point, but no tolerance settles the value there",
    "interrupted": "it was interrupted",
    "running": "it has not ended",
}


def blank_result(names: list[str], algorithm: str, seed: int, islands: int, stop_reason: str) -> Result:
    """Of a run without evaluations."""
    return Result(
        best_value=math.nan,
        best_parameters=dict.fromkeys(names, math.nan),
        evaluations=0,
        failures={},
        sensitivities=0,
        seconds=0.0,
        compile_seconds=0.0,
        stop_reason=stop_reason,
        algorithm=algorithm,
        seed=seed,
        islands=islands,
    )
