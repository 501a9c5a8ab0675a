"""Standard errors and correlations from the Fisher information."""

import math
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfit.analysis.covariance import covariance_and_errors, undetermined_warning
from jaxfit.analysis.findings import AnalysisDetails, Findings, common_details, common_fields
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.likelihood import as_likelihood
from jaxfit.analysis.premises import require_optimum, require_settled_integers
from jaxfit.analysis.profile.optima import QUICK, Optima, optima_of
from jaxfit.analysis.residuals import noise_warnings
from jaxfit.analysis.searches import require_value
from jaxfit.core.display import listed
from jaxfit.core.errors import InputError
from jaxfit.core.topics import Caveat, Topic

if TYPE_CHECKING:
    from pandas import DataFrame

_HIGH_CORRELATION = 0.99
_NEGLIGIBLE_SHIFT = 0.1  # between two optima, as a share of an interval's half width


@dataclass(frozen=True, kw_only=True, eq=False)
class FisherDetails(AnalysisDetails):
    """The arrays behind a `Fisher`.

    Attributes:
        errors: The standard errors, each on its parameter's own scale.
        covariance: The covariance on those scales, within the directions that the data determine.
        lower, upper: The ends of the intervals, on linear scale.
    """

    errors: np.ndarray
    covariance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fisher(Findings):
    """The outcome of `fisher`. It prints as a table, which adds each parameter's `standard_error`.

    A parameter that the data do not determine has an infinite standard error. The intervals are formed on
    each parameter's own scale, and may pass its bounds.

    Attributes:
        level: The confidence level of the intervals, such as 0.95.
        warnings: Reasons to doubt the intervals. Each was also given as a Python warning.
        warning_codes: A short code for the topic of each warning, which outlasts changes of its wording.
        evaluations: The number of parameter vectors that were simulated.
        failures: How many of them failed, for each cause.
        seconds: The time taken, with that of earlier calls which this one continues.
        stop_reason: `finished`, `max_time` or `interrupted`.
        details: What jaxfit's own plots and reports read. It may change between releases.
    """

    _TITLE = "Standard errors from the Fisher information"

    details: FisherDetails

    @property
    def correlation(self) -> "DataFrame":
        """A DataFrame of the correlations on the parameters' own scales, with NaN for undetermined ones."""
        import pandas

        details = self.details
        matrix = _correlation(details.covariance, details.errors)
        return pandas.DataFrame(matrix, details.names, details.names)

    def _estimates(self) -> dict[str, Any]:
        details = self.details
        linear_errors = details.errors * np.where(details.is_log, math.log(10) * details.best, 1)
        return {"standard_error": linear_errors, "lower": details.lower, "upper": details.upper}


def fisher(fitted: Fitted, level: float, value_is: str | None, optima: Optima | None = None) -> Fisher:
    """Compute standard errors at the best fit. Distinct `optima` are looked for, unless they are given."""
    began = time.perf_counter()
    fitted.require_smooth("the Fisher information")
    fitted, likelihood = as_likelihood(fitted, "the Fisher information", value_is)
    landscape = Landscape(fitted)
    best = landscape.point_at(landscape.best, exact=True)
    require_value(best)
    if landscape.lacks_derivatives(best.x):
        raise InputError(
            "the Fisher information needs derivatives, and there are none where this model's right-hand side "
            "jumps at a comparison of a state. That is so for a state that slides along its threshold, for "
            "two crossings at one instant, in a DAE, in a loop of unknown length, and on the engine of "
            "diffrax. Smooth the jump, write it as an Event, or choose the solver auto."
        )
    factor, quantile = likelihood.factor_at(landscape, best), likelihood.quantile(level)
    require_optimum(landscape, best, factor, "the Fisher information")
    require_settled_integers(landscape, best, factor, quantile)

    covariance, errors = covariance_and_errors(landscape, factor * best.curvature)
    half_widths, is_undetermined = quantile * errors, np.isinf(errors)
    is_on_bound = landscape.bound_sides(best.x) != 0
    withheld = is_on_bound & np.isfinite(errors)
    warnings = [*noise_warnings(fitted, likelihood)]
    warnings += undetermined_warning(landscape.names_where(is_undetermined))
    if names := landscape.names_where(is_on_bound):
        text = f"On a bound, the curvature gives no interval: {listed(names)}. Use profile."
        warnings.append(Caveat(Topic.ON_A_BOUND, text))
    optima = (optima or optima_of(fitted, value_is, QUICK, best=best)).within(quantile**2)
    if optima.are_several:
        shifts = abs(landscape.from_linear(optima.sets) - best.x)
        withheld |= (shifts > _NEGLIGIBLE_SHIFT * half_widths).any(axis=0)
        text = (
            f"{optima.statement()} The standard errors are of the first alone, and no interval is given for "
            "what differs. Use profile, or rule the others out with bounds."
        )
        warnings.insert(0, Caveat(Topic.SEVERAL_OPTIMA, text))
    warnings += _correlation_warning(landscape.names, _correlation(covariance, errors))
    details = FisherDetails(
        **common_details(landscape),
        withheld=withheld,
        lower=np.where(is_undetermined, -np.inf, landscape.linear(best.x - half_widths)),
        upper=np.where(is_undetermined, np.inf, landscape.linear(best.x + half_widths)),
        errors=errors,
        covariance=covariance,
    )
    seconds = time.perf_counter() - began
    return Fisher(**common_fields(landscape, level, warnings, seconds, "finished"), details=details)


def _correlation(covariance: np.ndarray, errors: np.ndarray) -> np.ndarray:
    errors = np.where(np.isinf(errors), np.nan, errors)
    return np.clip(covariance / np.outer(errors, errors), -1, 1)


def _correlation_warning(names: list[str], correlation: np.ndarray) -> list[Caveat]:
    is_high = np.triu(abs(correlation), 1) > _HIGH_CORRELATION
    pairs = [f"{names[row]} with {names[column]}" for row, column in np.argwhere(is_high)]
    text = f"These pairs have a correlation beyond {_HIGH_CORRELATION}, and so trade off: {listed(pairs, 5)}."
    return [Caveat(Topic.CORRELATED, text)] if pairs else []
