"""Standard errors and correlations from the Fisher information."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfit.analysis.covariance import spread, undetermined_warning
from jaxfit.analysis.findings import AnalysisDetails, Findings, common, common_details
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.likelihood import as_likelihood
from jaxfit.analysis.noise_checks import least_squares, noise_warnings
from jaxfit.analysis.premises import require_optimum, require_settled_integers
from jaxfit.analysis.profile.optima import QUICK, Optima, optima_of
from jaxfit.core.display import listed
from jaxfit.core.errors import InputError
from jaxfit.core.topics import Caveat, Topic

_CLOSE = 0.99


@dataclass(frozen=True, kw_only=True, eq=False)
class FisherDetails(AnalysisDetails):
    """The arrays behind a `Fisher`.

    Attributes:
        errors: The standard errors, each on its parameter's own scale.
        covariance: On those scales too, and only of the directions that the data determine.
        lower, upper: The ends of the intervals, on linear scale.
    """

    errors: np.ndarray
    covariance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fisher(Findings):
    """The outcome of `fisher`. A parameter that the data do not determine has an infinite standard error."""

    _TITLE = "Standard errors from the Fisher information"

    details: FisherDetails

    @property
    def correlation(self) -> Any:
        """A DataFrame, on the parameters' own scales. It has NaN for those that are not determined."""
        import pandas

        return pandas.DataFrame(
            _correlation(self.details.covariance, self.details.errors), self.details.names, self.details.names
        )

    def _own_columns(self) -> dict[str, Any]:
        errors = self.details.errors * np.where(self.details.is_log, math.log(10) * self.details.best, 1)
        return {"standard_error": errors, "lower": self.details.lower, "upper": self.details.upper}


def fisher(fitted: Fitted, level: float, value_is: str | None, optima: Optima | None = None) -> Fisher:
    """Without `optima`, they are looked for among the fit's searches."""
    began = time.perf_counter()
    fitted.require_smooth("the Fisher information")
    fitted, likelihood = as_likelihood(fitted, "the Fisher information", value_is)
    landscape = Landscape(fitted)
    local = landscape.local(landscape.best, exact=True)
    if not math.isfinite(local.value):
        raise InputError("the problem has no value at the best parameters of the fit")
    if landscape.lacks_derivatives(local.x):
        raise InputError(
            "the Fisher information needs derivatives, and there are none where this model's right-hand side "
            "jumps at a comparison of a state. That is so for a state that slides along its threshold, for "
            "two crossings at one instant, in a DAE, in a loop of unknown length, and on the engine of "
            "diffrax. Smooth the jump, write it as an Event, or choose the solver auto."
        )
    factor = likelihood.factor_at(least_squares(landscape, local))
    require_optimum(landscape, local, factor, "the Fisher information")
    require_settled_integers(landscape, local, factor, likelihood.quantile(level))
    covariance, errors = spread(landscape, factor * local.curvature)
    reach, sides = likelihood.quantile(level) * errors, landscape.sides(local.x)
    warnings = noise_warnings(fitted, likelihood) + undetermined_warning(landscape, errors)
    withheld = (sides != 0) & np.isfinite(errors)
    if on_bound := [name for name, side in zip(landscape.names, sides, strict=True) if side]:
        text = f"On a bound, the curvature gives no interval: {listed(on_bound)}. Use profile."
        warnings.append(Caveat(Topic.ON_A_BOUND, text))
    optima = (optima or optima_of(fitted, value_is, QUICK)).within(likelihood.quantile(level) ** 2)
    if optima.are_several:
        withheld |= _differs_between(landscape, optima, reach)
        text = (
            f"{optima.statement()} The standard errors are of the first alone, and no interval is given for "
            "what differs. Use profile, or rule the others out with bounds."
        )
        warnings.insert(0, Caveat(Topic.SEVERAL_OPTIMA, text))
    if pairs := _close_pairs(landscape.names, _correlation(covariance, errors)):
        text = f"These pairs have a correlation beyond {_CLOSE}, and so trade off: {listed(pairs, 5)}."
        warnings.append(Caveat(Topic.CORRELATED, text))
    lower, upper = (
        np.where(np.isinf(errors), side * np.inf, landscape.linear(local.x + side * reach))
        for side in (-1, 1)
    )
    return Fisher(
        **common(landscape, level, warnings, began, "finished"),
        details=FisherDetails(
            **common_details(landscape),
            withheld=withheld,
            lower=lower,
            upper=upper,
            errors=errors,
            covariance=covariance,
        ),
    )


def _correlation(covariance: np.ndarray, errors: np.ndarray) -> np.ndarray:
    finite = np.where(np.isinf(errors), np.nan, errors)
    return np.clip(covariance / np.outer(finite, finite), -1, 1)


def _close_pairs(names: list[str], correlation: np.ndarray) -> list[str]:
    return [
        f"{names[one]} with {names[other]}"
        for one, other in np.argwhere(np.triu(abs(correlation), 1) > _CLOSE)
    ]


def _differs_between(landscape: Landscape, optima: Optima, reach: np.ndarray) -> np.ndarray:
    """The parameters whose intervals would have to be much wider to hold the other optima."""
    return (abs(landscape.from_linear(optima.sets) - landscape.best) > 0.1 * reach).any(axis=0)
