"""Bands about the time courses that an ensemble of parameter sets predicts."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.findings import Findings
from jaxfit.analysis.fisher import Fisher
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.predictions.region import extreme_sets
from jaxfit.analysis.profile.profiles import Profiles
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.core.display import listed
from jaxfit.core.errors import InputError, as_number
from jaxfit.core.topics import Caveat, Topic
from jaxfit.objective.data.points import Points
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.evaluation.time_courses import TimeCourses

_TIMES = 81
_TAGS = ("problem", "condition")
_MOST_FAILED = 0.5  # members, as a share of those beyond one end
_WITHHOLDING = (
    Topic.SEVERAL_OPTIMA,
    Topic.ON_A_BOUND,
    Topic.REPLICATES_FAILED,
    Topic.REPLICATES_UNCONVERGED,
    Topic.CHAINS_UNCONVERGED,
    Topic.DIVERGENCES,
)


class Ensemble(NamedTuple):
    theta: np.ndarray  # [member, parameter]
    is_region: bool = False  # its members outline a confidence region, so a band is their envelope


class Scenario(NamedTuple):
    """What is predicted."""

    problem: ProblemDefinition
    changes: dict[int, float]  # of parameters, by their positions
    times: Any
    condition: Any
    variables: Any

    def courses(self, theta: np.ndarray) -> TimeCourses:
        problem, theta = self.problem, theta.copy()
        theta[:, list(self.changes)] = list(self.changes.values())
        columns = dict(zip(problem.parameters, theta.T, strict=True))
        points = Points(list(map(str, range(len(theta)))), columns, [], "", False)
        times = dense_times(problem) if self.times is None else self.times
        return problem.time_courses(points, times, self.condition, self.variables)

    def predictions(self, theta: np.ndarray) -> np.ndarray:
        """All numbers of the courses, with a row for each of several sets."""
        import pandas

        table = self.courses(theta)
        frame = pandas.DataFrame(table.rows, columns=table.columns)
        places = [*(name for name in _TAGS if name in frame), "time"]
        wide = frame.drop_duplicates(["point", *places]).pivot(index="point", columns=places)
        return wide.loc[list(map(str, range(len(theta))))].to_numpy(float)


def objection(findings: Findings) -> str:
    """Why bands from that analysis would be wrong, with the remedy. It is empty if they are right."""
    table = findings.to_columns()
    ends = np.array([table["lower"], table["upper"]])
    if findings.warnings_about(Topic.PRIORS_IN_BOOTSTRAP):
        return "priors have pulled every replicate of this bootstrap to the same place. Use sample"
    if isinstance(findings, Profiles):
        if findings.details.finished < len(findings.details.names):
            return "the profiles of some parameters are missing or unfinished. Profile them all"
        return ""
    if (
        isinstance(findings, Samples | Bootstrap)
        and (len(findings.details.sets) + 1) * (1 - findings.level) < 2
    ):
        return f"{len(findings.details.sets)} parameter sets are too few for their ends. Ask for more"
    if names := list(itertools.compress(findings.details.names, np.isinf(ends).any(axis=0))):
        return (
            f"they would leave out the directions in which the data do not determine {listed(names)}. Use "
            "sample or profile, or fix what is not determined"
        )
    if names := list(itertools.compress(findings.details.names, np.isnan(ends).any(axis=0))):
        causes = " ".join(findings.warnings_about(*_WITHHOLDING)).removesuffix(".")
        return f"it gives no interval for {listed(names)}. {causes}"
    return ""


def ensemble_of(findings: Findings, fitted: Fitted, count: int, scenario: Scenario) -> Ensemble:
    if cause := objection(findings):
        raise InputError(f"bands from this analysis would be wrong: {cause}")
    random = np.random.default_rng(0)
    with fitted.computing():
        landscape = Landscape(fitted)
    if isinstance(findings, Fisher):
        values, vectors = np.linalg.eigh(findings.details.covariance)
        offsets = random.standard_normal((count, len(values))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
        return Ensemble(
            landscape.layout.on_host(
                np.clip(landscape.best + offsets, landscape.space.lower, landscape.space.upper)
            )
        )
    assert isinstance(findings, Profiles | Samples | Bootstrap)
    if isinstance(findings, Profiles):
        sets = findings.details.points[findings.details.rises <= 1.01 * findings.threshold]
    else:
        sets = findings.details.sets[np.sort(random.permutation(len(findings.details.sets))[:count])]
    theta = np.tile(fitted.theta, (len(sets), 1))
    theta[:, landscape.layout.free] = sets
    if isinstance(findings, Profiles):
        return Ensemble(
            np.r_[theta, extreme_sets(findings, fitted, scenario.predictions, count)], is_region=True
        )
    return Ensemble(theta)


def dense_times(problem: ProblemDefinition) -> np.ndarray | None:
    """From the start to the last measurement. None leaves the choice to the problem."""
    parts = problem.components.values()
    times = np.concatenate([part.times[np.isfinite(part.times)] for part in parts])
    first = max(part.model.t0 for part in parts)
    return (
        np.union1d(np.linspace(first, times.max(), _TIMES), times[times >= first][:500])
        if (times > first).any()
        else None
    )


def scenario_of(
    problem: ProblemDefinition, changes: Any, times: Any, condition: Any, variables: Any
) -> Scenario:
    """A parameter that no condition sets changes in the ensemble, and so wherever it is read."""
    if not isinstance(changes or {}, Mapping):
        raise InputError(f"changes must map names to values, as in {{'dose': 5}}, not {changes!r}")
    numbers = {str(name): as_number(value, f"changes: {name!r}") for name, value in (changes or {}).items()}
    of_parameters, parts = {}, problem.components.values()
    for place, name in enumerate(problem.parameters):
        if name in numbers and not any(part.conditions_set(name) for part in parts):
            of_parameters[place] = numbers.pop(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that a parameter is no longer read
        problem = problem.with_settings(numbers) if numbers else problem
    return Scenario(problem, of_parameters, times, condition, variables)


def _tail_despite(table: TimeCourses, missing: int, count: int, tail: float) -> float:
    """The tail among the members that have a value, if the `missing` ones may all lie beyond either end."""
    cause = f"{missing} of {count} parameter sets give a variable no value"
    if table.failures:
        cause = f"{len(table.failures)} of {table.simulations} simulations failed, as for {table.failures[0]}"
    if missing > _MOST_FAILED * tail * count:
        raise InputError(
            f"{cause}. Bands without them would be too narrow. Choose times and changes at which the model "
            "has a value, or allow it more steps"
        )
    warnings.warn(
        Caveat(Topic.MEMBERS_FAILED, f"{cause}; the bands are widened to allow for them"), stacklevel=4
    )
    return (tail * count - missing) / (count - missing)


def bands(scenario: Scenario, ensemble: Ensemble, level: float) -> Any:
    import pandas

    if not (count := len(ensemble.theta)):
        raise InputError("the ensemble has no parameter set")
    table = scenario.courses(ensemble.theta)
    frame = pandas.DataFrame(table.rows, columns=table.columns).drop(columns="point", errors="ignore")
    keys = [*(name for name in _TAGS if name in frame), "time"]
    groups, tail = frame.groupby(keys, sort=False), 0 if ensemble.is_region else (1 - level) / 2
    # A formula can lack a value although its simulation has not failed. What no member has does not exist.
    present = groups.count().to_numpy()
    fewest = present.max(axis=1).min() if table.failures else count
    if missing := count - int(present[present > 0].min(initial=fewest)):
        tail = _tail_despite(table, missing, count, tail)
    ends = {"lower": tail, "median": 0.5, "upper": 1 - tail}
    wide = {name: groups.quantile(share) for name, share in ends.items()}
    places, names = wide["median"].index.to_frame(), wide["median"].columns
    long = {key: np.tile(places[key], len(names)) for key in keys[:-1]}
    long |= {"variable": np.repeat(names, len(places)), "time": np.tile(places["time"], len(names))}
    long |= {name: own.to_numpy(float).ravel("F") for name, own in wide.items()}
    return pandas.DataFrame(long).dropna().reset_index(drop=True)
