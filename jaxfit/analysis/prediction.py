"""Bands about the time courses that an ensemble of parameter sets predicts."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.findings import Findings
from jaxfit.analysis.fisher import Fisher
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.profiles import Profiles
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.core.errors import InputError, as_number
from jaxfit.objective.points import Points
from jaxfit.objective.problem import Problem

_TIMES = 81
_TAGS = ("problem", "condition")


class Ensemble(NamedTuple):
    theta: np.ndarray  # [member, parameter]
    is_region: bool = False  # its members outline a confidence region, so a band is their envelope


def ensemble_of(findings: Findings, count: int) -> Ensemble:
    assert findings._fitted
    fitted, random = findings._fitted, np.random.default_rng(0)
    with fitted.computing():
        landscape = Landscape(fitted)
    if isinstance(findings, Fisher):
        values, vectors = np.linalg.eigh(findings._covariance)
        offsets = random.standard_normal((count, len(values))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
        if np.isinf(findings._errors).any():
            warnings.warn("the bands leave out the directions that the data do not determine", stacklevel=3)
        return Ensemble(
            landscape.layout.on_host(
                np.clip(landscape.best + offsets, landscape.space.lower, landscape.space.upper)
            )
        )
    assert isinstance(findings, Profiles | Samples | Bootstrap)
    if isinstance(findings, Profiles):
        sets = findings._points[findings._rises <= 1.01 * findings.threshold]
    else:
        sets = findings._sets[np.sort(random.permutation(len(findings._sets))[:count])]
    theta = np.tile(fitted.theta, (len(sets), 1))
    theta[:, landscape.layout.free] = sets
    return Ensemble(theta, isinstance(findings, Profiles))


def dense_times(problem: Problem) -> np.ndarray | None:
    """From the start to the last measurement. None leaves the choice to the problem."""
    parts = problem._parts.values()
    times = np.concatenate([part._times[np.isfinite(part._times)] for part in parts])
    first = max(part.model.t0 for part in parts)
    return (
        np.union1d(np.linspace(first, times.max(), _TIMES), times[times >= first][:500])
        if (times > first).any()
        else None
    )


def changed(problem: Problem, changes: Any) -> Problem:
    if changes is None:
        return problem
    if not isinstance(changes, Mapping):
        raise InputError(f"changes must map names to values, as in {{'dose': 5}}, not {changes!r}")
    numbers = {str(name): as_number(value, f"changes: {name!r}") for name, value in changes.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that a parameter is no longer read
        return problem._changed(numbers)


def bands(
    problem: Problem, ensemble: Ensemble, level: float, times: Any, condition: Any, variables: Any
) -> Any:
    import pandas

    if not (count := len(ensemble.theta)):
        raise InputError("the ensemble has no parameter set")
    points = Points(
        list(map(str, range(count))),
        dict(zip(problem.parameters, ensemble.theta.T, strict=True)),
        [],
        "",
        False,
    )
    table = problem._time_courses(
        points, dense_times(problem) if times is None else times, condition, variables
    )
    if table.failures:
        message = (
            f"{len(table.failures)} of {table.simulations} simulations failed, as for {table.failures[0]}"
        )
        if len(table.failures) == table.simulations:
            raise InputError(message)
        warnings.warn(f"{message}; the bands leave them out", stacklevel=3)
    frame = pandas.DataFrame(table.rows, columns=table.columns).drop(columns="point", errors="ignore")
    keys = [*(name for name in _TAGS if name in frame), "time"]
    groups, tail = frame.groupby(keys, sort=False), 0 if ensemble.is_region else (1 - level) / 2
    ends = {"lower": tail, "median": 0.5, "upper": 1 - tail}
    wide = {name: groups.quantile(share) for name, share in ends.items()}
    places, names = wide["median"].index.to_frame(), wide["median"].columns
    long = {key: np.tile(places[key], len(names)) for key in keys[:-1]}
    long |= {"variable": np.repeat(names, len(places)), "time": np.tile(places["time"], len(names))}
    long |= {name: own.to_numpy(float).ravel("F") for name, own in wide.items()}
    return pandas.DataFrame(long).dropna().reset_index(drop=True)
