"""What has to hold for intervals about the best fit to be right. Where it does not, an analysis refuses."""

from dataclasses import replace

import numpy as np

from jaxfit.analysis.covariance import covariance_within
from jaxfit.analysis.landscape import FitPoint, Landscape
from jaxfit.analysis.searches import Searches
from jaxfit.core.errors import InputError

_MIN_GAIN = 0.5  # a smaller fall of the negative log-likelihood does not matter
_SHARES_OF_STEP = 0.5 ** np.arange(8)  # the lengths at which a Newton step is tried
_MIN_SHIFT = 0.5  # in standard errors; a smaller shift of an estimate does not matter


def require_optimum(landscape: Landscape, point: FitPoint, factor: float, purpose: str) -> None:
    """Refuse a fit that a short Newton step, along the parameters off their bounds, would clearly improve.

    `factor` turns the value into a negative log-likelihood, and `purpose` names the analysis in the message.
    """
    widths = np.where(landscape.bound_sides(point.x) == 0, 0.1 * landscape.resolution(point.x), 0)
    step = -covariance_within(factor * point.curvature, widths) @ (factor * point.gradient)
    if -factor * point.gradient @ step / 2 <= _MIN_GAIN:
        return
    # At a kink, as with Laplace's noise, the gradient predicts a gain that no step achieves. So try some.
    trials = landscape.clip(point.x + np.outer(_SHARES_OF_STEP, step))
    lowest = landscape.values(trials).min()
    if factor * (point.value - lowest) > _MIN_GAIN:
        raise InputError(
            f"{purpose} holds only at an optimum, and the fit has not reached one: a short step lowers its "
            f"value from {point.value:.8g} to {lowest:.8g}. Fit for longer, or with --refine or refine=True"
        )


def require_settled_integers(landscape: Landscape, point: FitPoint, factor: float, quantile: float) -> None:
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
    errors = np.sqrt(np.diag(covariance_within(factor * point.curvature, landscape.space.size)))
    for name, value in neighbours:
        result = replace(fitted.result, best_parameters=best | {name: value})
        beside = Landscape(fitted._replace(result=result))
        if not np.isfinite(beside.values(point.x[None])[0]):
            continue
        optimum = Searches(beside, 2 * len(beside.names)).descend(point.x)
        shifts = abs(optimum.x - point.x) / errors
        if 2 * factor * (optimum.value - point.value) < quantile**2 and shifts.max() > _MIN_SHIFT:
            raise InputError(
                f"the data do not tell {name} = {best[name]:g} from {name} = {value:g}, and "
                f"{landscape.names[shifts.argmax()]} differs between them. Intervals at one of the two "
                f"would be too narrow. Fix {name} at each with --fix or fix=, and analyse those fits"
            )
