"""The residuals of a fit: their unit, and the experiments in which they lie on one side."""

import math
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.likelihood import without_noise
from jaxfit.analysis.observations import Observations, observed
from jaxfit.objective.likelihood.objectives import WITHOUT_NOISE

_FALSE_ALARMS = 0.01  # the probability that any experiment is named although the model is right
_FEWEST = 3  # an experiment with fewer measurements is not tested
_LEAST_SHARE = 0.75  # of its measurements must lie on one side
_NEGLIGIBLE = 1e-4  # a misfit, as a share of the measurements; the solver's errors are smooth too
_DRAWS = 100_000  # from a noise law, to learn how rare a residual is


class OneSided(NamedTuple):
    """An experiment, which is one variable in one condition, whose residuals lie mostly on one side."""

    variable: str
    condition: str
    measurements: int
    on_side: int  # how many of them lie on that side
    mean: float  # the mean residual, which is positive if the model lies above the data


def estimated_noise(fitted: Fitted, observations: Observations) -> float | None:
    """Estimate the common factor of all noise from the residuals. Return None if the noise is stated."""
    parts = fitted.measured_problem("this").components.values()
    if not any(without_noise(part) or part.objective_name in WITHOUT_NOISE for part in parts):
        return None
    residuals = observations.residuals[observations.counts]
    return math.sqrt(np.sum(residuals**2) / max(len(residuals) - len(fitted.free), 1))


def normal_scores(observations: Observations) -> np.ndarray:
    """Replace each residual by one that is as rare under normal noise as it is under its own law.

    A test of squares would otherwise take the outliers that a heavy tail expects for a misfit. A law that is
    not additive keeps its residuals, which are in units of their standard deviation.
    """
    from scipy import special

    scores = observations.residuals.copy()
    for law in dict.fromkeys(observations.law):
        if law.is_additive and not law.is_normal:
            rows = observations.law == law
            sizes = np.sort(abs(law.draw(np.random.default_rng(0), np.zeros(_DRAWS), np.ones(_DRAWS))))
            share_below = np.searchsorted(sizes, abs(scores[rows])) / (_DRAWS + 1)
            scores[rows] = np.sign(scores[rows]) * special.ndtri((1 + share_below) / 2)
    return scores


def one_sided(fitted: Fitted) -> list[OneSided]:
    """Apply `one_sided_among` to the measurements that a fit has used."""
    if fitted.missing_reason or not (fitted.problem and fitted.objective.count):
        return []
    if any(part.has_user_objective for part in fitted.problem.components.values()):
        return []  # such a function may compare the data in a way of its own
    observations = observed(fitted.problem, fitted.theta)
    is_stated = estimated_noise(fitted, observations) is None
    return one_sided_among(observations.only(observations.counts & ~observations.censored), is_stated)


def one_sided_among(observations: Observations, is_stated: bool) -> list[OneSided]:
    """Return the experiments in which most residuals have one sign and their mean fails Student's test.

    The worst comes first. The tests share `_FALSE_ALARMS` (Bonferroni). The noise is the scatter about each
    experiment's own mean, as the offsets that are looked for would inflate any other estimate. `is_stated`
    says that the residuals are in units of a stated noise.
    """
    from scipy import special

    variables, conditions = observations.labels("variable"), observations.condition
    groups: dict[str, dict[str, list[int]]] = {}
    for row, (variable, condition) in enumerate(zip(variables.tolist(), conditions.tolist(), strict=True)):
        groups.setdefault(variable, {}).setdefault(condition, []).append(row)
    tests = sum(len(rows) >= _FEWEST for by_condition in groups.values() for rows in by_condition.values())
    failures = []
    for variable, by_condition in groups.items():
        degrees = sum(len(rows) - 1 for rows in by_condition.values())
        squares = sum(len(rows) * observations.residuals[rows].var() for rows in by_condition.values())
        for condition, rows in by_condition.items():
            if len(rows) < _FEWEST or _is_negligible(observations.only(np.array(rows))):
                continue
            residuals = observations.residuals[rows]
            mean, on_side = residuals.mean(), int(np.sum(residuals * residuals.mean() > 0))
            # One experiment may be noisier than the others, and none is taken to beat its stated noise.
            variance = max(squares / degrees, residuals.var(ddof=1), 1.0 if is_stated else 1e-300)
            score = abs(mean) * math.sqrt(len(rows) / variance)
            chance = 2 * special.stdtr(degrees, -score)
            if on_side >= _LEAST_SHARE * len(rows) and chance * tests < _FALSE_ALARMS:
                failures.append((score, OneSided(variable, condition, len(rows), on_side, float(mean))))
    return [group for _, group in sorted(failures, reverse=True)]


def _is_negligible(observations: Observations) -> bool:
    misfit = abs(observations.predicted - observations.measured)
    return bool((misfit <= _NEGLIGIBLE * abs(observations.measured).max()).all())
