"""The objectives by name, and the user's own terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfit.core.errors import InputError, unknown
from jaxfit.objective.data.measurements import Measurements

OBJECTIVES = {
    "posterior": "The negative log-likelihood, plus the negative log of each prior",
    "nllh": "The negative log-likelihood",
    "chi2": "The sum of ((model - data) / SD)^2",
    "rmsd": "The root of the mean of those squares",
    "aic": "Akaike's criterion n ln(chi2 / n) + 2k, for k free parameters; a penalty replaces 2k",
    "aic_2n": "The same with 2n ln(chi2 / n), as in Penas's thesis",
    "chi_sq": "Half of chi2, as in PyBNF",
    "sos": "The sum of (model - data)^2",
    "sod": "The sum of |model - data|",
    "norm_sos": "The sum of ((model - data) / data)^2",
    "ave_norm_sos": "The sum of ((model - data) / the mean of that variable's data)^2",
}
LIKELIHOODS = ("posterior", "nllh")
CRITERIA = {"aic": 1.0, "aic_2n": 2.0}  # with the factor of n ln(MSE)
WITHOUT_NOISE = ("sos", "sod", "norm_sos", "ave_norm_sos")  # on linear scale, whatever the SDs
_COUNTS = "the distribution negative_binomial and its dispersion as their noise"
_NOISE_MODELS = {
    "neg_bin": _COUNTS,
    "neg_bin_dynamic": _COUNTS,
    "chi_sq_dynamic": "a parameter as their noise",
}


class ObjectiveSpec(NamedTuple):
    """How a simulation becomes a value."""

    objective: str
    residuals: Callable[..., Any] | None
    cost: Callable[..., Any] | None
    penalty: Callable[..., Any] | None
    subject_to: Callable[..., Any] | None = None


def checked_goal(goal: ObjectiveSpec) -> ObjectiveSpec:
    if isinstance(goal.objective, str) and goal.objective in _NOISE_MODELS:
        raise InputError(
            f"{goal.objective!r} is a noise model here: give observables {_NOISE_MODELS[goal.objective]}, "
            "in a table of observables or as an Observable, and minimise nllh"
        )
    if not isinstance(goal.objective, str) or goal.objective not in OBJECTIVES:
        raise unknown("objective", goal.objective, OBJECTIVES)
    for name, function in list(goal._asdict().items())[1:]:
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function, not {function!r}")
    if goal.cost and (goal.residuals or goal.objective != "chi2"):
        raise InputError("`cost` gives the value itself, so it goes with neither `residuals` nor `objective`")
    if goal.residuals and goal.objective not in ("chi2", "rmsd", "chi_sq", "sos", "sod", *CRITERIA):
        raise InputError(f"the objective {goal.objective!r} compares with data, and takes no `residuals`")
    return goal


def own_weights(objective: str, data: Measurements) -> np.ndarray:
    """The factors of the differences, for the objectives `WITHOUT_NOISE`."""
    counts, sizes, what = data.weight > 0, np.ones(len(data.value)), ""
    if objective == "norm_sos":
        sizes, what = data.value, "each measurement, and this one"
    elif objective == "ave_norm_sos":
        series = np.unique(
            np.array([data.condition, data.variable, data.element]), axis=1, return_inverse=True
        )[1]
        means = np.bincount(series, counts * data.value) / np.maximum(np.bincount(series, counts), 1)
        sizes, what = means[series], "the mean of each variable in each condition, and here that"
    for row in np.flatnonzero(counts & (sizes == 0)).tolist():
        raise InputError(f"{data.place[row]}: {objective} divides by {what} is 0")
    return counts / np.where(counts, abs(sizes), 1)
