"""Tables that judge fits: a ranking of models, the conditions that were held out, and sensitivities."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.likelihood import as_likelihood
from jaxfit.analysis.observations import Observations, fitted_and_held_out, observed
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.objective.likelihood.objectives import LIKELIHOODS


def ranking(fits: Mapping[str, Fitted]) -> dict[str, list]:
    """Rank fits of the same measurements by AIC. An estimated noise level counts as a parameter."""
    data, nllhs, sizes, first = {}, {}, {}, next(iter(fits))
    for label, fitted in fits.items():
        try:
            data[label], nllhs[label], sizes[label] = _data_and_score(fitted)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
        if len(data[label]) != len(data[first]) or not np.allclose(data[label], data[first], 1e-9, 0):
            raise InputError(
                f"{first} and {label} were fitted to different measurements, so AIC and BIC cannot "
                "compare them"
            )
    nllh, counts = np.array(list(nllhs.values())), np.array(list(sizes.values()))
    aic, bic = 2 * nllh + 2 * counts, 2 * nllh + counts * math.log(len(data[first]))
    order = np.argsort(aic, kind="stable")
    weights = np.exp(-(aic - aic.min()) / 2)
    columns = {
        "run": list(fits),
        "parameters": counts,
        "measurements": [len(values) for values in data.values()],
        "nllh": nllh,
        "aic": aic,
        "delta_aic": aic - aic.min(),
        "weight": weights / weights[order].sum(),
        "bic": bic,
        "delta_bic": bic - bic.min(),
    }
    return {heading: np.asarray(column)[order].tolist() for heading, column in columns.items()}


def _data_and_score(fitted: Fitted) -> tuple[np.ndarray, float, int]:
    """Return the sorted measurements, the nllh with all its constants, and the number of parameters."""
    fitted.measured_problem("a comparison")
    if any(part.has_user_objective for part in fitted.components):
        raise InputError(
            "a comparison needs the likelihood of the measurements, which a function of your own does "
            "not give"
        )
    fitted, likelihood = as_likelihood(fitted, "a comparison")
    observations = observed(fitted.measured_problem("a comparison"), fitted.theta)
    used = observations.only(observations.is_fitted)
    is_likelihood = [part.objective_name in LIKELIHOODS for part in fitted.components]
    if all(is_likelihood):
        nllh = float(used.costs.sum())
    elif any(is_likelihood) or observations.censored.any():
        raise InputError("a comparison of these data needs the objective nllh")
    else:
        nllh = observations.nllh_of_squares(likelihood.is_scaled)
    count = sum(not parameter.fixed for parameter in fitted.parameters.values()) + int(likelihood.is_scaled)
    return np.sort(used.measured), nllh, count


def validation(fitted: Fitted) -> dict[str, list]:
    """Return the chi2 of each condition at the best fit, also of those that were held out."""
    return chi2_by_condition(fitted_and_held_out(fitted, "validation"))


def chi2_by_condition(observations: Observations) -> dict[str, list]:
    """Return a table of the squared residuals, summed over each condition."""
    labels = observations.labels("condition")
    groups = {label: observations.only(labels == label) for label in dict.fromkeys(labels.tolist())}
    chi2 = [float(np.sum(group.residuals**2)) for group in groups.values()]
    counts = [len(group.time) for group in groups.values()]
    return {
        "condition": list(groups),
        "held_out": [bool(group.held_out.any()) for group in groups.values()],
        "measurements": counts,
        "chi2": chi2,
        "chi2_per_measurement": np.divide(chi2, counts).tolist(),
    }


def sensitivity(fitted: Fitted, change: float) -> dict[str, Any]:
    """Return the value's rise as each parameter alone changes by that share (Holck 2018, section 4.3)."""
    # As in `evaluate`, a point may leave the bounds.
    unbounded = {name: Parameter(-1e300, 1e300) for name in fitted.free}
    landscape = Landscape(fitted._replace(parameters={**fitted.parameters, **unbounded}))
    best, steps = landscape.best, np.diag(change * landscape.best)
    values = landscape.values(np.r_[best[None], best - steps, best + steps])
    rises = np.where(values < INFEASIBLE, values, np.nan)[1:] - values[0]
    down, up = rises.reshape(2, -1).tolist()
    return {"parameter": landscape.names, "best": best.tolist(), "down": down, "up": up}
