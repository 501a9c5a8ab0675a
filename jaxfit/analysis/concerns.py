"""What should worry the user about a fit."""

import contextlib
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.comparison import validation
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.likelihood import as_likelihood, without_noise
from jaxfit.analysis.residuals import one_sided
from jaxfit.core.display import as_range, listed
from jaxfit.core.errors import Failure, InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.result import HISTORY_COLUMNS, Result, Start
from jaxfit.objective.likelihood.objectives import WITHOUT_NOISE

_ON_BOUND = 1e-3  # in decades on log scale; else a share of the range, or of the bound's own size
_MANY_FAILED = 0.1
_SAME_NLLH, _SAME_SHARE = 0.1, 1e-3  # by which two searches at one optimum may differ
_FAR = 0.3  # between two values of a parameter, as a share of the larger
_HOP = 0.05  # of the range, in half of the parameters


class Concern(NamedTuple):
    title: str
    text: str


def bound_of(parameter: Parameter, value: float) -> str:
    """`lower`, `upper` or nothing."""
    if parameter.fixed or parameter.integer:
        return ""
    for side, bound in (("lower", parameter.lower), ("upper", parameter.upper)):
        size = (
            math.log(10) * value
            if parameter.scale == "log"
            else min(parameter.upper - parameter.lower, abs(bound) or 1e-3)
        )
        if abs(value - bound) <= _ON_BOUND * size < math.inf:
            return side
    return ""


def _tolerance(result: Result) -> float:
    """Within which two values are the same, where their unit is not known."""
    best = result.best_value
    first = np.reshape(result.details.history, (-1, len(HISTORY_COLUMNS)))[:, 3].max(initial=best)
    # Where the best value is next to 0, the loose tolerance of the searches is what tells them apart.
    return _SAME_SHARE * abs(best) + min(1e-6 * (first - best), _SAME_SHARE * max(abs(best), 1))


def other_answer(result: Result) -> str:
    """A hint if a search has ended at the best value far from the best parameters. It simulates nothing."""
    best, parameters = result.best_parameters, result.origin.parameters or {}
    highest = result.best_value + _tolerance(result)

    def is_far(name: str, value: float) -> bool:
        parameter = parameters[name]
        least = 0 if parameter.scale == "log" else _ON_BOUND * min(parameter.upper - parameter.lower, 1)
        return abs(value - best[name]) > max(_FAR * max(abs(value), abs(best[name])), least)

    for start in sorted(
        (start for start in result.details.starts if start.value <= highest), key=lambda start: start.value
    ):
        if names := [name for name in parameters if is_far(name, start.end[name])]:
            texts = [f"{name} = {start.end[name]:.4g}" for name in names]
            return (
                f"Another search ended at the same value with {listed(texts, 3)}. `jaxfit profile` and "
                "`jaxfit report` tell whether that is a second optimum or a flat valley."
            )
    return ""


def same_optimum(fitted: Fitted) -> float:
    """The highest value that counts as the best one found again."""
    best, tolerance = fitted.result.best_value, _tolerance(fitted.result)
    with contextlib.suppress(InputError):
        read, likelihood = as_likelihood(fitted, "")
        if read.problem is fitted.problem and not likelihood.is_scaled:  # else the value has another unit
            tolerance = max(_SAME_NLLH / likelihood.factor, 1e-4 * abs(best))
    return best + tolerance


def of_fit(fitted: Fitted) -> list[Concern]:
    result = fitted.result
    return [
        *_of_ending(result),
        *_of_one_sided(fitted),
        *_of_bounds(fitted),
        *_of_searches(fitted),
        *_of_failures(result),
        *_of_held_out(fitted),
    ]


def _of_ending(result: Result) -> list[Concern]:
    if result.value_range:
        text = f"As the tolerance varies, it is {as_range(*result.value_range)}. The model may be chaotic."
        return [Concern("No tolerance settles the best value", text)]
    if result.success:
        return []
    title = "The run has not ended" if result.stop_reason == "running" else "The search was cut short"
    moments = np.reshape(result.details.history, (-1, len(HISTORY_COLUMNS)))
    if result.stop_reason in ("max_evals", "max_time") and len(moments):
        total = moments[:, 2].max()
        halfway = moments[moments[:, 2] <= total / 2, 3].min(initial=math.inf)
        if halfway - result.best_value <= 1e-4 * abs(result.best_value):
            return []
    return [Concern(title, f"{result.message.capitalize()}, and a longer search may find a better fit.")]


def _of_bounds(fitted: Fitted) -> list[Concern]:
    best = fitted.result.best_parameters
    held = [
        f"{name} ({side}, {getattr(own, side):g})"
        for name, own in fitted.parameters.items()
        if (side := bound_of(own, best[name]))
    ]
    title = "A parameter is on a bound" if len(held) == 1 else f"{len(held)} parameters are on a bound"
    advice = (
        "The data may prefer a value beyond it, or not determine it. Widen the bound, unless it is a "
        "physical one."
    )
    return [Concern(title, f"{listed(held)}. {advice}")] if held else []


def finds(fitted: Fitted) -> tuple[int, int]:
    """How many independent searches have ended at the best value, and how many there were."""
    starts, highest = fitted.result.details.starts, same_optimum(fitted)
    if fitted.result.algorithm == "auto":
        starts = tuple(own for own in _without_moves(starts) if not _is_hop(fitted, own))
    return max(sum(own.value <= highest for own in starts), 1), max(len(starts), 1)


def _without_moves(starts: Sequence[Start]) -> list[Start]:
    """A search of `auto` that began with a move has the point that was moved as its beginning."""
    searched = [name for own in starts[:1] for name, value in own.begin.items() if not math.isnan(value)]
    begins = [tuple(own.begin[name] for name in searched) for own in starts]
    ends = [tuple(own.end[name] for name in searched) for own in starts]
    uses = Counter([*begins, *ends])
    return [
        own for own, begin, end in zip(starts, begins, ends, strict=True) if uses[begin] == 1 + (begin == end)
    ]


def _is_hop(fitted: Fitted, start: Start) -> bool:
    """`auto` also begins searches beside the best point, and their return confirms nothing."""
    shares = []
    for name in fitted.free:
        own, best = fitted.parameters[name], fitted.result.best_parameters[name]
        with np.errstate(divide="ignore", invalid="ignore"):
            numbers = own.lower, own.upper, best, start.begin[name]
            lower, upper, best, begin = np.log(numbers) if own.scale == "log" else numbers
            shares.append(abs(begin - best) / (upper - lower if upper - lower < math.inf else abs(best) or 1))
    known = [share for share in shares if not math.isnan(share)]  # one with a closed form has no beginning
    return bool(known) and bool(np.median(known) < _HOP)


def _of_searches(fitted: Fitted) -> list[Concern]:
    found, searches = finds(fitted)
    if found > 1:
        return []
    told = (
        f"None of {searches - 1} other independent searches ended at this value"
        if searches > 1
        else "The run records only one independent search"
    )
    advice = "so a better optimum may exist. Fit again with more starts, or with another seed."
    return [Concern("The optimum was found only once", f"{told}, {advice}")]


def _of_failures(result: Result) -> list[Concern]:
    causes = {cause: count for cause, count in result.failures.items() if cause != Failure.GIVEN_UP.cause}
    failed = sum(causes.values())
    if failed <= _MANY_FAILED * result.evaluations:
        return []
    text = (
        f"{failed} of {result.evaluations} ({failed / result.evaluations:.0%}); most often, "
        f"{max(causes, key=causes.__getitem__)}. "
        "The search could not see those regions. `jaxfit check` shows where they are."
    )
    return [Concern("Many simulations failed", text)]


def _of_one_sided(fitted: Fitted) -> list[Concern]:
    if not (groups := one_sided(fitted)):
        return []
    texts = [
        f"{group.on_side} of {group.measurements} measurements of {group.variable}"
        + (f" in the condition {group.condition}" if group.condition else "")
        + f" lie {'above' if group.mean < 0 else 'below'} the fit"
        for group in groups
    ]
    advice = (
        "Noise alone would hardly do that, and the intervals take all residuals to be independent noise. The "
        "model may lack something, such as a parameter or a scale factor for each experiment."
    )
    return [Concern("Residuals lie on one side", f"{listed(texts, 5)}. {advice}")]


def _of_held_out(fitted: Fitted) -> list[Concern]:
    from scipy import special

    parts = fitted.problem.components.values() if fitted.problem else ()
    if not any(part.arguments.hold_out for part in parts):
        return []
    table = {name: np.array(column) for name, column in validation(fitted).items()}
    used = ~table["held_out"]
    degrees = max(table["measurements"][used].sum() - len(fitted.free), 1)
    usual = table["chi2"][used].sum() / degrees
    if usual < 1 and not any(without_noise(part) or part.objective_name in WITHOUT_NOISE for part in parts):
        usual, degrees = 1, 1e6  # the noise is stated
    # Twice the quantile of F, as a prediction also errs by what the parameters do.
    highest = 2 * usual * special.fdtri(table["measurements"], degrees, 0.99)
    poor = table["condition"][~used & (table["chi2_per_measurement"] > highest)].tolist()
    text = f"In {listed(poor)}, the residuals are far larger than their noise explains."
    return [Concern("Conditions that were held out are predicted poorly", text)] if poor else []
