"""Profile likelihoods (Raue et al. 2009): both branches of every parameter are searched at once."""

import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxfit.analysis.covariance import covariance_within
from jaxfit.analysis.findings import AnalysisDetails, Findings, common, common_details
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.likelihood import as_likelihood
from jaxfit.analysis.noise_checks import noise_warnings
from jaxfit.analysis.premises import require_settled_integers
from jaxfit.analysis.profile.branch import Branch, Ground
from jaxfit.analysis.profile.optima import Optima
from jaxfit.analysis.profile.survey import Progress, Survey
from jaxfit.analysis.searches import require_searchable, work_of_searches
from jaxfit.analysis.watch import Watch
from jaxfit.core.device_rule import Work
from jaxfit.core.display import listed
from jaxfit.core.stored_keys import StoredAs
from jaxfit.core.topics import Caveat, Topic

VERDICTS = ("not determined", "bounded on one side", "determined")  # by the number of ends
AMBIGUOUS = "ambiguous"  # the verdict on a union
_BETTER = 0.01  # a gain of the negative log-likelihood
_USUAL_ITERATIONS = 50  # of all searches along one branch


def _empty() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, kw_only=True, eq=False)
class ProfileDetails(AnalysisDetails):
    """The arrays behind `Profiles`.

    Attributes:
        profiled: The positions of the profiled parameters among the free ones.
        ends: [profiled, side]: the outermost ends of each interval.
        notes: A remark on each interval.
        points: [point, free parameter]: the points of all profiles.
        held: For each point, the position of the parameter that was held.
        rises: For each point, the rise of -2 log L above the optimum.
        gaps: A row for each gap within an interval: the parameter's position, and the gap's two ends.
        optima: As `Optima.table` gives them. It is empty if none were looked for.
        progress_optimum, progress_valleys, progress_branches, progress_points: The fields of a `Progress`,
            from which stopped profiles go on.
    """

    profiled: np.ndarray
    ends: np.ndarray
    notes: list[str]
    points: np.ndarray
    held: Annotated[np.ndarray, StoredAs("owners")]
    rises: np.ndarray
    gaps: np.ndarray = field(default_factory=_empty)
    optima: np.ndarray = field(default_factory=_empty)
    progress_optimum: np.ndarray = field(default_factory=_empty)
    progress_valleys: np.ndarray = field(default_factory=_empty)
    progress_branches: np.ndarray = field(default_factory=_empty)
    progress_points: np.ndarray = field(default_factory=_empty)

    @property
    def distinct_optima(self) -> Optima:
        return Optima.from_table(self.names, self.optima)

    @property
    def progress(self) -> Progress:
        return Progress(
            self.progress_optimum, self.progress_valleys, self.progress_branches, self.progress_points
        )

    @property
    def finished(self) -> int:
        """How many profiles have reached both ends."""
        return int(np.sum(~np.isnan(self.ends).any(axis=1)))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Profiles(Findings):
    """The outcome of `profile`. An end that the data do not give is infinite, and NaN if it was not reached.

    Where ridges part a parameter's interval, `lower` and `upper` are the outermost ends of its `intervals`.

    Attributes:
        threshold: The rise of -2 log L that ends an interval.
        best_value: The lowest value that was met.
        better_parameters: All parameters there, if that beats the fit; else None.
    """

    _TITLE = "Profile likelihoods"

    threshold: float
    best_value: float
    better_parameters: dict[str, float] | None
    details: ProfileDetails

    @property
    def intervals(self) -> dict[str, list[tuple[float, float]]]:
        """For each parameter, the lower and upper end of every piece of its interval."""
        gaps, intervals = np.reshape(self.details.gaps, (-1, 3)), {}
        for index, (lower, upper) in zip(self.details.profiled, self.details.ends.tolist(), strict=True):
            ends = [lower, *gaps[gaps[:, 0] == index, 1:].ravel().tolist(), upper]
            intervals[self.details.names[index]] = list(zip(ends[::2], ends[1::2], strict=True))
        return intervals

    @property
    def optima(self) -> Any:
        """A DataFrame of the distinct optima, as `jaxfit.optima` gives it."""
        return self.details.distinct_optima.to_frame()

    @property
    def curves(self) -> Any:
        """A DataFrame of the free parameters at each point, by the `parameter` held and the `rise`."""
        import pandas

        index = [np.array(self.details.names, object)[self.details.held], self.details.rises]
        return pandas.DataFrame(
            self.details.points,
            pandas.MultiIndex.from_arrays(index, names=["parameter", "rise"]),
            self.details.names,
        )

    def to_columns(self) -> dict[str, list]:
        return {
            "parameter": [self.details.names[index] for index in self.details.profiled],
            "best": self.details.best[self.details.profiled].tolist(),
            "lower": self.details.ends[:, 0].tolist(),
            "upper": self.details.ends[:, 1].tolist(),
            "verdict": [_verdict(pieces) for pieces in self.intervals.values()],
            "note": self.details.notes,
        }

    def facts(self) -> dict[str, Any]:
        return {"best_value": self.best_value, "threshold": self.threshold}


def _verdict(pieces: list[tuple[float, float]]) -> str:
    if np.isnan(pieces).any():
        return "unfinished"
    return AMBIGUOUS if pieces[1:] else VERDICTS[np.isfinite(pieces).sum()]


def work_of_profiles(fitted: Fitted, names: Sequence[str]) -> Work:
    return work_of_searches(fitted, 2 * len(names), _USUAL_ITERATIONS)


def profile(
    fitted: Fitted,
    names: Sequence[str],
    level: float,
    value_is: str | None,
    watch: Watch,
    stopped: Profiles | None = None,
) -> Profiles:
    """It goes on from profiles of the same fit and options that were `stopped`."""
    began = time.perf_counter()
    fitted, likelihood = as_likelihood(fitted, "a profile", value_is)
    landscape = Landscape(fitted)
    require_searchable(landscape, "a profile")
    survey = Survey(landscape, likelihood, level, [landscape.names.index(name) for name in names], watch)
    require_settled_integers(landscape, survey.ground.optimum, survey.ground.factor, survey.ground.threshold)
    if stopped and survey.go_on_from(stopped.details.progress):
        landscape.count_too(stopped.evaluations, stopped.failures)
        began -= stopped.seconds
    else:
        survey.begin()
    survey.complete()
    ground, lowest = survey.ground, survey.lowest
    intervals = [_interval(survey, index) for index in survey.indices]
    ends = np.array([interval.ends for interval in intervals])
    is_better = ground.factor * (survey.fit_value - lowest.value) > _BETTER
    better = dict(zip(fitted.parameters, landscape.layout.on_host(lowest.x).tolist(), strict=True))
    optima = Optima.of(landscape, survey.valleys, ground.factor)
    warnings = noise_warnings(fitted, likelihood) + _of_ends(survey, ends)
    if not optima.is_beaten:
        warnings = optima.warnings() + warnings
    if is_better:
        text = (
            f"The profiles found a better optimum than the fit: {lowest.value:.10g}, against "
            f"{survey.fit_value:.10g}. The intervals are about the better one. Fit again from there."
        )
        warnings.insert(0, Caveat(Topic.BETTER_IN_PROFILES, text))
    points = [(index, point) for index in sorted(survey.indices) for point in survey.curve(index)]
    shared = common_details(landscape)
    if is_better:
        shared["best"] = landscape.linear(ground.optimum.x)
    if watch.reason:
        progress = survey.progress()
        shared.update(
            progress_optimum=progress.optimum,
            progress_valleys=progress.valleys,
            progress_branches=progress.branches,
            progress_points=progress.points,
        )
    return Profiles(
        **common(landscape, level, warnings, began, watch.reason or "finished"),
        threshold=ground.threshold**2,
        best_value=lowest.value,
        better_parameters=better if is_better else None,
        details=ProfileDetails(
            **shared,
            profiled=np.array(survey.indices),
            ends=ends,
            gaps=np.array([gap for interval in intervals for gap in interval.gaps]),
            optima=optima.table(),
            notes=[interval.note for interval in intervals],
            held=np.array([index for index, _ in points]),
            points=landscape.linear(np.array([point.x for _, point in points])),
            rises=np.array([2 * ground.factor * (point.value - ground.optimum.value) for _, point in points]),
        ),
    )


def _of_ends(survey: Survey, ends: np.ndarray) -> list[Caveat]:
    names, warnings = survey.ground.landscape.names, []
    unconverged = {
        names[index]
        for index in survey.indices
        for branch in itertools.chain.from_iterable(survey.pieces(index))
        if branch.ending == "unconverged"
    }
    if unconverged:
        text = (
            f"Searches did not converge, so an end is not given for {listed(sorted(unconverged))}. Narrow "
            "the bounds of parameters that the data do not determine, or use sample."
        )
        warnings.append(Caveat(Topic.PROFILES_UNCONVERGED, text))
    if np.isnan(ends).any():
        text = f"{np.isnan(ends).any(axis=1).sum()} of {len(ends)} profiles were not finished."
        warnings.append(Caveat(Topic.PROFILES_UNFINISHED, text))
    return warnings


class _Interval(NamedTuple):
    """Of one parameter, on linear scale."""

    ends: list[float]
    gaps: list[tuple[int, float, float]]  # each after the parameter's position
    note: str


def _interval(survey: Survey, index: int) -> _Interval:
    """Beyond a gap whose ridge is not known, nothing counts, and that end is NaN."""
    ground, pieces = survey.ground, survey.pieces(index)

    def linear(position: float) -> float:
        return float(ground.landscape.linear(np.full(len(ground.optimum.x), position))[index])

    ends, end_notes = zip(*(_end(ground, side) for side in (pieces[0].lower, pieces[-1].upper)), strict=True)
    outer = [end if math.isinf(end) else linear(end) for end in ends]
    gaps, notes = [], []
    for first, second in itertools.pairwise(pieces):
        ridge = survey.ridge_after(first, second)
        if ridge is None or {first.upper.ending, second.lower.ending} & {"unfinished", "unconverged"}:
            outer[int(first.upper.reach >= ground.optimum.x[index])] = math.nan
            continue
        gaps.append((index, linear(first.upper.reach), linear(second.lower.reach)))
        rise, place = ground.height(ridge.top) ** 2, f"{linear(ridge.top.x[index]):.3g}"
        notes.append(f"a rise of {rise:.3g} at {place}" if rise < math.inf else f"the model fails at {place}")
    if gaps:
        edges = [f"{edge:.4g}" for edge in (outer[0], *(edge for gap in gaps for edge in gap[1:]), outer[1])]
        union = " or ".join(map(" to ".join, zip(edges[::2], edges[1::2], strict=True)))
        notes = [f"{union}; between them, {', '.join(notes)}"]
    return _Interval(outer, gaps, "; ".join(filter(None, [*notes, *end_notes])))


def _end(ground: Ground, branch: Branch) -> tuple[float, str]:
    """An outermost end on the parameter's own scale, with a note."""
    side, beyond = "above" if branch.direction > 0 else "below", branch.direction * math.inf
    last = f"{side} {ground.landscape.linear(branch.inner.x)[branch.index]:.4g}"
    if branch.ending == "failed":
        return beyond, f"{last}, the model fails"
    if branch.ending != "crossed":
        return beyond if branch.ending == "bound" else math.nan, ""
    if holders := _holders(ground, branch):
        return beyond, f"{last}, only the bounds of {listed(holders, 3)} rule it out"
    return branch.end, ""


def _holders(ground: Ground, branch: Branch) -> list[str]:
    """The parameters that would make up for this one if their bounds let them.

    Then it is not the data that end the branch.
    """
    landscape, point, factor, index = ground.landscape, branch.inner, ground.factor, branch.index
    others = np.arange(len(point.x)) != index
    pull = -landscape.sides(point.x) * factor * point.gradient * landscape.resolution(point.x)
    held = others & (pull > 0.1)
    if not held.any():
        return []
    information, widths = factor * landscape.local(point.x).curvature, 100 * landscape.space.size
    free, kept = (
        covariance_within(information, own)[index, index] for own in (widths, np.where(held, 0, widths))
    )
    is_flat = free > 100 * max(kept, (branch.distance(point) / ground.threshold) ** 2 / 25)
    return [name for name, holds in zip(landscape.names, held, strict=True) if holds and is_flat]
