"""What has to hold for intervals about the best fit to be right. Where it does not, an analysis refuses."""

from dataclasses import replace

import numpy as np

from jaxfit.analysis.covariance import covariance_within
from jaxfit.analysis.landscape import Landscape, Local
from jaxfit.analysis.searches import Searches
from jaxfit.core.errors import InputError

_LEAST_GAIN = 0.5  # a smaller fall of the negative log-likelihood does not matter
_SHARES_OF_STEP = 0.5 ** np.arange(8)  # the lengths at which that step is tried
_LEAST_SHIFT = 0.5  # in standard errors; a smaller shift of an estimate does not matter


def require_optimum(landscape: Landscape, local: Local, factor: float, purpose: str) -> None:
    """Refuse a fit that a short Newton step, along the parameters off their bounds, would clearly improve.

    `factor` turns the value into a negative log-likelihood, and `purpose` names the analysis in the message.
    """
    widths = np.where(landscape.sides(local.x) == 0, 0.1 * landscape.resolution(local.x), 0)
    step = -covariance_within(factor * local.curvature, widths) @ (factor * local.gradient)
    if -factor * local.gradient @ step / 2 <= _LEAST_GAIN:
        return
    # At a kink, as with Laplace's noise, the slope promises a gain that no step has.
    trials = np.clip(local.x + np.outer(_SHARES_OF_STEP, step), landscape.space.lower, landscape.space.upper)
    least = landscape.values(trials).min()
    if factor * (local.value - least) > _LEAST_GAIN:
        raise InputError(
            f"{purpose} holds only at an optimum, and the fit has not reached one: a short step lowers its "
            f"value from {local.value:.8g} to {least:.8g}. Fit for longer, or with --refine or refine=True"
        )


def require_settled_integers(landscape: Landscape, local: Local, factor: float, quantile: float) -> None:
    """Refuse a fit in which a neighbouring integer fits about as well, and shifts the other parameters.

    An analysis holds integers at their best values, so its intervals would miss that shift.
    """
    fitted, traits = landscape.fitted, landscape.objective.traits
    if traits.is_noisy or traits.has_constraints:
        return
    best = fitted.result.best_parameters
    neighbours = [
        (name, best[name] + step)
        for name, parameter in fitted.parameters.items()
        for step in (-1, 1)
        if parameter.integer and parameter.lower <= best[name] + step <= parameter.upper
    ]
    errors = np.sqrt(np.diag(covariance_within(factor * local.curvature, landscape.space.size)))
    for name, value in neighbours:
        result = replace(fitted.result, best_parameters=best | {name: value})
        beside = Landscape(fitted._replace(result=result))
        if not np.isfinite(beside.values(local.x[None])[0]):
            continue
        optimum = Searches(beside, 2 * len(beside.names)).descend(local.x)
        shifts = abs(optimum.x - local.x) / errors
        if 2 * factor * (optimum.value - local.value) < quantile**2 and shifts.max() > _LEAST_SHIFT:
            raise InputError(
                f"the data do not tell {name} = {best[name]:g} from {name} = {value:g}, and "
                f"{landscape.names[shifts.argmax()]} differs between them. Intervals at one of the two "
                f"would be too narrow. Fix {name} at each with --fix or fix=, and analyse those fits"
            )
