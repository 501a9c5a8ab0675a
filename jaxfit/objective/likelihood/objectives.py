"""The objectives that a user can name, and the checks of that choice."""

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
CRITERIA = {"aic": 1.0, "aic_2n": 2.0}  # each with its factor of n ln(MSE)
WITHOUT_NOISE = ("sos", "sod", "norm_sos", "ave_norm_sos")  # they ignore SDs and transforms
_COUNTS = "the distribution negative_binomial and its dispersion as their noise"
# PyBNF's objectives that are noise models here, each with what to give the observables instead.
_NOISE_MODELS = {
    "neg_bin": _COUNTS,
    "neg_bin_dynamic": _COUNTS,
    "chi_sq_dynamic": "a parameter as their noise",
}


class ObjectiveSpec(NamedTuple):
    """The arguments of `Problem` that say how a simulation becomes a value."""

    objective: str
    residuals: Callable[..., Any] | None
    cost: Callable[..., Any] | None
    penalty: Callable[..., Any] | None
    subject_to: Callable[..., Any] | None

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        """The user's own functions that are given, by the names of their arguments."""
        fields = self._asdict().items()
        return {name: value for name, value in fields if name != "objective" and value is not None}

    def check(self) -> None:
        objective = self.objective
        if isinstance(objective, str) and objective in _NOISE_MODELS:
            raise InputError(
                f"{objective!r} is a noise model here: give observables {_NOISE_MODELS[objective]}, "
                "in a table of observables or as an Observable, and minimise nllh"
            )
        if not isinstance(objective, str) or objective not in OBJECTIVES:
            raise unknown("objective", objective, OBJECTIVES)
        for name, function in self.functions.items():
            if not callable(function):
                raise InputError(f"{name} must be a function, not {function!r}")
        if self.cost and (self.residuals or objective != "chi2"):
            raise InputError(
                "`cost` gives the value itself, so it goes with neither `residuals` nor `objective`"
            )
        if self.residuals and objective not in ("chi2", "rmsd", "chi_sq", "sos", "sod", *CRITERIA):
            raise InputError(f"the objective {objective!r} compares with data, and takes no `residuals`")


def difference_weights(objective: str, data: Measurements) -> np.ndarray | None:
    """Return the factor of each model - data in an objective `WITHOUT_NOISE`, and None for any other."""
    if objective not in WITHOUT_NOISE:
        return None
    is_used, sizes, divisor = data.weight > 0, np.ones(len(data.value)), ""
    if objective == "norm_sos":
        sizes, divisor = data.value, "each measurement, and this one"
    elif objective == "ave_norm_sos":
        keys = np.array([data.condition, data.variable, data.element])
        _, series = np.unique(keys, axis=1, return_inverse=True)
        means = np.bincount(series, is_used * data.value) / np.maximum(np.bincount(series, is_used), 1)
        sizes, divisor = means[series], "the mean of each variable in each condition, and here that"
    data.refuse(is_used & (sizes == 0), f"{objective} divides by {divisor} is 0")
    return is_used / np.where(is_used, abs(sizes), 1)
