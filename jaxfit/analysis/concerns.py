"""What should worry the user about a fit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.agreement import count_independent_finds, history_column
from jaxfit.analysis.comparison import chi2_by_condition
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.likelihood import has_stated_noise
from jaxfit.analysis.observations import fitted_and_held_out
from jaxfit.analysis.residuals import normal_scores, one_sided
from jaxfit.core.display import as_range, listed
from jaxfit.core.errors import Failure
from jaxfit.core.parameters import Parameter
from jaxfit.core.result import Result

_ON_BOUND = 1e-3  # in decades on log scale; otherwise a share of the range, or of the bound's own size
_MANY_FAILURES = 0.1  # as a share of the simulations


class Concern(NamedTuple):
    """One reason to doubt a fit, as the report lists it."""

    title: str
    text: str


def bound_reached(parameter: Parameter, value: float) -> str:
    """Return `lower` or `upper` if the value is on that bound, and otherwise an empty string."""
    if parameter.fixed or parameter.integer:
        return ""
    for side, bound in (("lower", parameter.lower), ("upper", parameter.upper)):
        size = min(parameter.upper - parameter.lower, abs(bound) or 1e-3)
        if parameter.scale == "log":
            size = math.log(10) * value
        if abs(value - bound) <= _ON_BOUND * size < math.inf:
            return side
    return ""


def concerns_about(fitted: Fitted) -> list[Concern]:
    """Return the concerns about the fit itself, in the order of the report."""
    checks = _ending, _one_sided_residuals, _bounds, _single_find, _failures, _held_out_conditions
    return [concern for check in checks for concern in check(fitted)]


def _ending(fitted: Fitted) -> Iterator[Concern]:
    result = fitted.result
    if result.value_range:
        text = f"As the tolerance varies, it is {as_range(*result.value_range)}. "
        text += "The model may be chaotic, or the run had to stop before its check had ended."
        yield Concern("No tolerance settles the best value", text)
    elif not (result.success or _has_levelled_off(result)):
        title = "The run has not ended" if result.stop_reason == "running" else "The search was cut short"
        yield Concern(title, f"{result.message.capitalize()}, and a longer search may find a better fit.")


def _has_levelled_off(result: Result) -> bool:
    """Whether a run has used up its budget, but gained next to nothing in its second half."""
    evaluations, values = history_column(result, "evaluations"), history_column(result, "best_value")
    value_halfway = values[evaluations <= evaluations.max(initial=0) / 2].min(initial=math.inf)
    is_spent = result.stop_reason in ("max_evals", "max_time", "time_limit")
    return is_spent and value_halfway - result.best_value <= 1e-4 * abs(result.best_value)


def _bounds(fitted: Fitted) -> Iterator[Concern]:
    texts = [
        f"{name} ({side}, {parameter.lower if side == 'lower' else parameter.upper:g})"
        for name, parameter in fitted.parameters.items()
        if (side := bound_reached(parameter, fitted.result.best_parameters[name]))
    ]
    if texts:
        yield Concern(
            "A parameter is on a bound" if len(texts) == 1 else f"{len(texts)} parameters are on a bound",
            f"{listed(texts)}. The data may prefer a value beyond it, or not determine it. Widen the bound, "
            "unless it is a physical one.",
        )


def _single_find(fitted: Fitted) -> Iterator[Concern]:
    successes, searches = count_independent_finds(fitted)
    if successes == 1:
        cause = "The run records only one independent search"
        if searches > 1:
            cause = f"None of {searches - 1} other independent searches ended at this value"
        advice = "so a better optimum may exist. Fit again with more starts, or with another seed."
        yield Concern("The optimum was found only once", f"{cause}, {advice}")


def _failures(fitted: Fitted) -> Iterator[Concern]:
    result = fitted.result
    causes = {cause: count for cause, count in result.failures.items() if cause != Failure.GIVEN_UP.cause}
    if (failed := sum(causes.values())) > _MANY_FAILURES * result.evaluations:
        yield Concern(
            "Many simulations failed",
            f"{failed} of {result.evaluations} ({failed / result.evaluations:.0%}); most often, "
            f"{max(causes, key=causes.__getitem__)}. "
            "The search could not see those regions. `jaxfit check` shows where they are.",
        )


def _one_sided_residuals(fitted: Fitted) -> Iterator[Concern]:
    texts = [
        f"{group.on_side} of {group.measurements} measurements of {group.variable}"
        + (f" in the condition {group.condition}" if group.condition else "")
        + f" lie {'above' if group.mean < 0 else 'below'} the fit"
        for group in one_sided(fitted)
    ]
    if texts:
        yield Concern(
            "Residuals lie on one side",
            f"{listed(texts, 5)}. Noise alone would hardly do that, and the intervals take all residuals to "
            "be independent noise. The model may lack something, such as a parameter or a scale factor for "
            "each experiment.",
        )


def _held_out_conditions(fitted: Fitted) -> Iterator[Concern]:
    """Compare the variance of the residuals in each held-out condition with that in the fitted ones."""
    from scipy import special

    if not any(part.arguments.hold_out for part in fitted.components):
        return
    is_noise_stated = all(map(has_stated_noise, fitted.components))
    observations = fitted_and_held_out(fitted, "validation")
    if is_noise_stated:
        observations = observations._replace(residuals=normal_scores(observations))
    table = {name: np.array(column) for name, column in chi2_by_condition(observations).items()}
    is_fitted = ~table["held_out"]
    degrees = max(table["measurements"][is_fitted].sum() - len(fitted.free), 1)
    variance = table["chi2"][is_fitted].sum() / degrees
    if variance < 1 and is_noise_stated:
        variance, degrees = 1, 1e6  # a prediction cannot be expected to beat the stated noise
    # The quantile of F is doubled, as a prediction also has the error of the parameters.
    limit = 2 * variance * special.fdtri(table["measurements"], degrees, 0.99)
    if conditions := table["condition"][~is_fitted & (table["chi2_per_measurement"] > limit)].tolist():
        text = f"In {listed(conditions)}, the residuals are far larger than their noise explains."
        yield Concern("Conditions that were held out are predicted poorly", text)
