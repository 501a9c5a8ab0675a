"""Tables that judge fits: models beside each other, conditions that were held out, and sensitivities."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.likelihood import as_likelihood
from jaxfit.analysis.observations import observed
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.objective.likelihood.objectives import LIKELIHOODS


def ranking(fits: Mapping[str, Fitted]) -> dict[str, list]:
    """By AIC. A noise level that is estimated from the residuals counts as a parameter."""
    rows, data = [], {}
    for label, fitted in fits.items():
        try:
            data[label], nllh, count = _evidence(fitted)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
        first, size = next(iter(data)), len(data[label])
        if size != len(data[first]) or not np.allclose(data[label], data[first], rtol=1e-9, atol=0):
            raise InputError(
                f"{first} and {label} were fitted to different measurements, so AIC and BIC cannot "
                "compare them"
            )
        rows.append((label, count, size, nllh, 2 * nllh + 2 * count, 2 * nllh + count * math.log(size)))
    labels, counts, sizes, nllhs, aic, bic = map(
        list, zip(*sorted(rows, key=lambda row: row[4]), strict=True)
    )
    behind = np.array(aic) - min(aic)
    return {
        "run": labels,
        "parameters": counts,
        "measurements": sizes,
        "nllh": nllhs,
        "aic": aic,
        "delta_aic": behind.tolist(),
        "weight": (np.exp(-behind / 2) / np.exp(-behind / 2).sum()).tolist(),
        "bic": bic,
        "delta_bic": (np.array(bic) - min(bic)).tolist(),
    }


def _evidence(fitted: Fitted) -> tuple[np.ndarray, float, int]:
    """The sorted measurements, the whole negative log-likelihood, and the number of parameters."""
    parts = fitted.measured_problem("a comparison").components.values()
    if any(part.has_user_objective for part in parts):
        raise InputError(
            "a comparison needs the likelihood of the measurements, which a function of your own does "
            "not give"
        )
    fitted, likelihood = as_likelihood(fitted, "a comparison")
    problem = fitted.measured_problem("a comparison")  # whose objective may be another one now
    parts, own = problem.components.values(), observed(problem, fitted.theta)
    if all(part.objective_name in LIKELIHOODS for part in parts):
        nllh = float(own.costs[own.counts].sum())
    elif own.censored.any() or any(part.objective_name in LIKELIHOODS for part in parts):
        raise InputError("a comparison of these data needs the objective nllh")
    else:
        nllh = own.nllh_of_squares(likelihood.is_scaled)
    count = sum(not one.fixed for one in fitted.parameters.values()) + likelihood.is_scaled
    return np.sort(own.measured[own.counts]), nllh, count


def validation(fitted: Fitted) -> dict[str, list]:
    own = observed(fitted.measured_problem("validation"), fitted.theta)
    own = own.only(own.counts | own.held_out)
    labels = own.labels("condition")
    groups = {label: own.only(labels == label) for label in dict.fromkeys(labels.tolist())}
    squares = [float(np.sum(one.residuals**2)) for one in groups.values()]
    return {
        "condition": list(groups),
        "held_out": [bool(one.held_out.any()) for one in groups.values()],
        "measurements": [len(one.time) for one in groups.values()],
        "chi2": squares,
        "chi2_per_measurement": [
            chi2 / len(one.time) for chi2, one in zip(squares, groups.values(), strict=True)
        ],
    }


def sensitivity(fitted: Fitted, change: float) -> dict[str, Any]:
    """The rise of the value as each parameter alone changes by that share (Holck 2018, section 4.3)."""
    # As in `evaluate`, a point may leave the bounds.
    unbounded = {name: Parameter(-1e300, 1e300) for name in fitted.free}
    landscape = Landscape(fitted._replace(parameters={**fitted.parameters, **unbounded}))
    best, steps = landscape.best, np.diag(change * landscape.best)
    values = landscape.values(np.r_[best[None], best - steps, best + steps])
    rises = np.where(values < INFEASIBLE, values, np.nan)[1:] - values[0]
    down, up = (own.tolist() for own in np.split(rises, 2))
    return {"parameter": landscape.names, "best": best.tolist(), "down": down, "up": up}
