"""Bands about the time courses that an ensemble of parameter sets predicts.

`ensemble_of` takes the sets from an analysis, and a `Scenario` simulates them and forms their quantiles.
"""

import contextlib
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.covariance import covariance_within
from jaxfit.analysis.findings import Findings
from jaxfit.analysis.fisher import Fisher
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.likelihood import as_likelihood
from jaxfit.analysis.profiles import Profiles
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.core.display import listed
from jaxfit.core.errors import InputError, as_number
from jaxfit.core.topics import Caveat, Topic
from jaxfit.objective.data.points import Points
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.evaluation.time_courses import TimeCourses

_DENSE_TIMES = 81
_MAX_FAILED_SHARE = 0.5  # the limit for sets without a value, as a share of those in one tail of a band
_REASONS_FOR_NO_INTERVAL = (
    Topic.SEVERAL_OPTIMA,
    Topic.ON_A_BOUND,
    Topic.REPLICATES_FAILED,
    Topic.REPLICATES_UNCONVERGED,
    Topic.CHAINS_UNCONVERGED,
    Topic.DIVERGENCES,
)
# These are for finding the edge of the profiles' confidence region.
_DIFFERENCE_STEP = 0.01  # in standard errors
_MAX_DISTANCE = 4.0  # the region's edge is sought up to this multiple of its distance in a linear model
_BISECTIONS = 12
_PARALLEL = 0.999  # two directions count as one if their cosine is above this


def objection_to_bands(findings: Findings) -> str:
    """Return why bands from this analysis would be wrong, with the remedy. It is empty if they are right."""
    if findings.warnings_about(Topic.PRIORS_IN_BOOTSTRAP):
        return "priors have pulled every replicate of this bootstrap to the same place. Use sample"
    if isinstance(findings, Profiles):
        if findings.details.finished < len(findings.details.names):
            return "the profiles of some parameters are missing or unfinished. Profile them all"
        return ""
    if isinstance(findings, Samples | Bootstrap):
        count = len(findings.details.sets)
        if (count + 1) * (1 - findings.level) < 2:
            return f"{count} parameter sets are too few for their ends. Ask for more"
    table = findings.to_columns()
    ends = np.array([table["lower"], table["upper"]])
    if names := list(itertools.compress(table["parameter"], np.isinf(ends).any(axis=0))):
        return (
            f"they would leave out the directions in which the data do not determine {listed(names)}. Use "
            "sample or profile, or fix what is not determined"
        )
    if names := list(itertools.compress(table["parameter"], np.isnan(ends).any(axis=0))):
        reasons = " ".join(findings.warnings_about(*_REASONS_FOR_NO_INTERVAL)).removesuffix(".")
        return f"it gives no interval for {listed(names)}. {reasons}"
    return ""


def dense_times(problem: ProblemDefinition) -> np.ndarray | None:
    """Return times from the start to the last measurement, or None to leave the choice to the problem."""
    parts = problem.components.values()
    times = np.concatenate([part.times[np.isfinite(part.times)] for part in parts])
    start = max(part.model.t0 for part in parts)
    if not (times > start).any():
        return None
    return np.union1d(np.linspace(start, times.max(), _DENSE_TIMES), times[times >= start][:500])


class Scenario:
    """The experiment whose time courses are predicted. The arguments are those of `jaxfit.predict`."""

    def __init__(
        self, problem: ProblemDefinition, changes: Any, times: Any, condition: Any, variables: Any
    ) -> None:
        changes = changes or {}
        if not isinstance(changes, Mapping):
            raise InputError(f"changes must map names to values, as in {{'dose': 5}}, not {changes!r}")
        settings = {str(name): as_number(value, f"changes: {name!r}") for name, value in changes.items()}
        # A parameter that no condition sets is changed in the parameter sets, so that the change applies
        # wherever it is read. Everything else is changed in the conditions.
        self._changed_parameters, parts = {}, problem.components.values()
        for name in problem.parameters:
            if name in settings and not any(part.conditions_set(name) for part in parts):
                self._changed_parameters[name] = settings.pop(name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # a change may leave a parameter unread
            self._problem = problem.with_settings(settings) if settings else problem
        self._times = dense_times(self._problem) if times is None else times
        self._condition, self._variables = condition, variables

    def _simulate(self, theta: np.ndarray) -> tuple[TimeCourses, Any, list[str]]:
        """Return the time courses, their DataFrame, and its columns that tell one set's rows apart."""
        import pandas

        columns = dict(zip(self._problem.parameters, theta.T, strict=True))
        columns |= {name: np.full(len(theta), value) for name, value in self._changed_parameters.items()}
        points = Points(list(map(str, range(len(theta)))), columns, [], "", False)
        courses = self._problem.time_courses(points, self._times, self._condition, self._variables)
        keys: list[str] = [name for name in ("problem", "condition", "time") if name in courses.columns]
        return courses, pandas.DataFrame(courses.rows, columns=courses.columns), keys

    def predictions(self, theta: np.ndarray) -> np.ndarray:
        """Return all predicted numbers, with a row for each of several sets."""
        _, frame, keys = self._simulate(theta)
        by_point = frame.drop_duplicates(["point", *keys]).pivot(index="point", columns=keys)
        return by_point.loc[list(map(str, range(len(theta))))].to_numpy(float)

    def bands(self, theta: np.ndarray, tail: float) -> Any:
        """Return the DataFrame of `jaxfit.predict`. `tail` is the share of the sets beyond each end."""
        import pandas

        if not (count := len(theta)):
            raise InputError("the ensemble has no parameter set")
        courses, frame, keys = self._simulate(theta)
        groups = frame.drop(columns="point", errors="ignore").groupby(keys, sort=False)
        # A formula can lack a value although its simulation has not failed. But a variable that no set gives
        # a value at some time or condition is not defined there, and does not count as missing.
        present = groups.count().to_numpy()
        simulated = present.max(axis=1).min() if courses.failures else count
        if missing := count - int(present[present > 0].min(initial=simulated)):
            tail = _tail_without(courses, missing, count, tail)
        shares = {"lower": tail, "median": 0.5, "upper": 1 - tail}
        quantiles = {name: groups.quantile(share) for name, share in shares.items()}
        places, variables = quantiles["median"].index.to_frame(), quantiles["median"].columns
        table = {key: np.tile(places[key], len(variables)) for key in keys if key != "time"}
        table["variable"] = np.repeat(variables, len(places))
        table["time"] = np.tile(places["time"], len(variables))
        table |= {name: values.to_numpy(float).ravel("F") for name, values in quantiles.items()}
        return pandas.DataFrame(table).dropna().reset_index(drop=True)


def _tail_without(courses: TimeCourses, missing: int, count: int, tail: float) -> float:
    """Return the tail among the sets that have a value, if the missing ones may all lie beyond either end."""
    cause = f"{missing} of {count} parameter sets give a variable no value"
    if failures := courses.failures:
        cause = f"{len(failures)} of {courses.simulations} simulations failed, as for {failures[0]}"
    if missing > _MAX_FAILED_SHARE * tail * count:
        raise InputError(
            f"{cause}. Bands without them would be too narrow. Choose times and changes at which the model "
            "has a value, or allow it more steps"
        )
    text = f"{cause}; the bands are widened to allow for them"
    warnings.warn(Caveat(Topic.MEMBERS_FAILED, text), stacklevel=4)
    return (tail * count - missing) / (count - missing)


def ensemble_of(findings: Findings, fitted: Fitted, count: int, scenario: Scenario) -> np.ndarray:
    """Return about `count` rows of all parameters.

    For profiles, they outline the confidence region. For the other analyses, they are a random sample.
    """
    random = np.random.default_rng(0)
    if isinstance(findings, Fisher):
        with fitted.computing():
            landscape = Landscape(fitted)
        values, vectors = np.linalg.eigh(findings.details.covariance)
        offsets = random.standard_normal((count, len(values))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
        return landscape.layout.on_host(landscape.clip(landscape.best + offsets))
    if isinstance(findings, Profiles):
        inside = findings.details.points[findings.details.rises <= 1.01 * findings.threshold]
        return np.r_[fitted.with_fixed_parameters(inside), _extreme_sets(findings, fitted, scenario, count)]
    assert isinstance(findings, Samples | Bootstrap)
    sets = findings.details.sets
    return fitted.with_fixed_parameters(sets[np.sort(random.permutation(len(sets))[:count])])


def _extreme_sets(profiles: Profiles, fitted: Fitted, scenario: Scenario, count: int) -> np.ndarray:
    """Return the points of the confidence region at which the predictions are highest and lowest.

    The profiles outline the region only where a parameter is extreme. A prediction that depends on several
    parameters reaches further, in the direction that its gradient and the covariance give.
    """
    with contextlib.suppress(InputError):  # with `value_is`, the profiles are of the value as it stands
        fitted, _ = as_likelihood(fitted, "")
    details, threshold, optima = profiles.details, profiles.threshold, profiles.details.distinct_optima
    centres = optima.sets[optima.rises < threshold] if optima.are_several else details.best[None]
    with fitted.computing():
        landscape = Landscape(fitted)
        # Two points of the profiles, at the threshold and at the optimum, tell how a value becomes -log L.
        pair = [abs(details.rises - threshold).argmin(), details.rises.argmin()]
        edge_value, best_value = landscape.values(landscape.from_linear(details.points[pair]))
        if not edge_value > best_value:
            return np.zeros((0, len(fitted.theta)))
        factor = float(np.ptp(details.rises[pair])) / (2 * (edge_value - best_value))
        max_value, points = best_value + threshold / (2 * factor), []
        for centre in landscape.from_linear(centres):
            information = factor * landscape.point_at(centre).curvature
            variances, vectors = np.linalg.eigh(covariance_within(information, landscape.space.size))
            axes = (vectors * np.sqrt(np.maximum(variances, 0))).T  # each is one standard error long
            theta = landscape.layout.on_host(centre + _DIFFERENCE_STEP * np.r_[axes, -axes])
            gradients = np.subtract(*np.split(scenario.predictions(theta), 2)).T
            directions = _distinct_directions(gradients, max(count // (2 * len(centres)), 1)) @ axes
            steps = _MAX_DISTANCE * threshold**0.5 * np.r_[directions, -directions]
            points.append(_edge_points(landscape, centre, steps, max_value))
    return landscape.layout.on_host(np.concatenate(points))


def _distinct_directions(gradients: np.ndarray, max_count: int) -> np.ndarray:
    """Return unit vectors along some of the rows, each as unlike those before it as can be."""
    lengths = np.linalg.norm(gradients, axis=1)
    units = gradients[lengths > 0] / lengths[lengths > 0, None]
    chosen, cosines = list[int](), np.zeros(len(units))
    while len(chosen) < max_count and cosines.min(initial=1) < _PARALLEL:
        chosen.append(int(cosines.argmin()))
        cosines = np.maximum(cosines, abs(units @ units[chosen[-1]]))
    return units[chosen]


def _edge_points(landscape: Landscape, centre: np.ndarray, steps: np.ndarray, max_value: float) -> np.ndarray:
    """Go along each step for as long as the value stays below `max_value`, by bisection."""
    shares = np.zeros((len(steps), 1))
    for width in 0.5 ** np.arange(1, _BISECTIONS + 1):
        is_inside = landscape.values(landscape.clip(centre + (shares + width) * steps)) <= max_value
        shares[is_inside] += width
    return landscape.clip(centre + shares * steps)
