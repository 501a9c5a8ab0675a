"""The words and tables of the report. `template.html` lays them out."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxfit.analysis.agreement import count_independent_finds
from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.comparison import validation
from jaxfit.analysis.concerns import Concern, bound_reached, concerns_about
from jaxfit.analysis.fisher import Fisher
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.likelihood import name_of_objective
from jaxfit.analysis.profile.optima import Optima
from jaxfit.analysis.profiles import AMBIGUOUS, VERDICTS, Profiles
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.core.display import as_range, listed
from jaxfit.core.parameters import Parameter
from jaxfit.core.topics import Topic

Analyses = Mapping[type, Any]  # the outcome of each analysis, by its class
# The title of each analysis, in the order of the page.
TITLES = {Profiles: "Profiles", Samples: "Sampling", Bootstrap: "Bootstrap", Fisher: "Standard errors"}
LONG_TABLE = 20  # a table with more rows needs scrolling
_INTERVAL_NAMES = {Profiles: "profile", Samples: "credible", Bootstrap: "bootstrap", Fisher: "Fisher"}
_GRAVE_TOPICS = {Topic.BETTER_IN_PROFILES, Topic.BETTER_IN_CHAINS, Topic.CHAINS_UNCONVERGED}
_MAX_WIDTH_RATIO = 1.5  # two intervals disagree if one is wider than the other by more than this factor


class Cell(NamedTuple):
    text: str
    style: str = "number"  # its CSS classes, from `name`, `number`, `faint` and `alert`


class HtmlTable(NamedTuple):
    headings: list[Cell]
    rows: list[list[Cell]]


def number(value: float | None, digits: int = 4) -> str:
    """Format a number for the page. A missing one is left blank."""
    if value is None or math.isnan(value):
        return ""
    return f"{value:.{digits}g}".replace("inf", "∞").replace("e+0", "e").replace("e-0", "e-")


def key_figures(fitted: Fitted) -> dict[str, str]:
    """Return the numbers at the top of the page, by their labels."""
    result, components = fitted.result, fitted.components
    value = as_range(*result.value_range) if result.value_range else number(result.best_value, 8)
    error = f" ± {result.standard_error:.2g}" if result.standard_error else ""
    label = f"best value ({name_of_objective(fitted)})" if components else "best value"
    figures = {label: f"{value or 'not confirmed yet'}{error}"}
    figures["free parameters"] = str(sum(not parameter.fixed for parameter in fitted.parameters.values()))
    if count := sum(int((component.measurements.weight > 0).sum()) for component in components):
        figures["measurements"] = f"{count:,}"
    if result.details.starts:
        successes, searches = count_independent_finds(fitted)
        figures["independent searches that found it"] = f"{successes} of {searches}"
    return figures | {"evaluations": f"{result.evaluations:,}", "seconds": f"{result.seconds:.1f}"}


def optima_table(optima: Optima) -> HtmlTable:
    """Return a column for each optimum, with its value, rise and ridge, and below those its parameters."""
    rounded = optima._replace(rises=optima.rises.round(2))
    formats = [("faint", 8), ("faint", 3), ("faint", 3)] + [("name", 5)] * len(optima.names)
    rows = [
        [Cell(label, style), *(Cell(number(value, digits)) for value in values)]
        for (style, digits), label, *values in zip(formats, *rounded.side_by_side().values(), strict=True)
        if not all(map(math.isnan, values))
    ]
    headings = ["the fit", *(f"optimum {rank}" for rank in range(2, len(optima.values) + 1))]
    return HtmlTable([Cell("", ""), *map(Cell, headings)], rows)


def all_concerns(fitted: Fitted, analyses: Analyses, optima: Optima | None = None) -> list[Concern]:
    """Return what should make the reader doubt the fit, the gravest first. Each warning is listed once."""
    profiles = analyses.get(Profiles)
    # Some warnings are left out. Bounds and optima have entries of their own, and complete profiles tell
    # better than any other analysis which parameters are determined.
    superseded = {Topic.ON_A_BOUND, Topic.SEVERAL_OPTIMA} if optima else {Topic.ON_A_BOUND}
    if profiles and profiles.details.finished == len(fitted.free):
        superseded |= {Topic.UNDETERMINED, Topic.ENDED_BY_BOUNDS}
    title_by_text: dict[str, str] = {}
    for kind, analysis in analyses.items():
        if analysis.details.is_stale(fitted):
            stale = f"The fit has gone on since this was made, at the value {analysis.details.fit_value:.8g}."
            title_by_text.setdefault(f"{stale} Repeat it.", TITLES[kind])
        for code, text in zip(analysis.warning_codes, analysis.warnings, strict=True):
            if code not in superseded:
                title_by_text.setdefault(text, TITLES[kind])
    others = [*concerns_about(fitted), *_verdict_concerns(profiles)]
    others += [Concern(title, text) for text, title in title_by_text.items()]
    grave = {text for analysis in analyses.values() for text in analysis.warnings_about(*_GRAVE_TOPICS)}
    others.sort(key=lambda concern: concern.text not in grave)
    about_optima = optima.warnings() if optima else []
    return [Concern("There are several optima", caveat.text) for caveat in about_optima] + others


def _verdict_concerns(profiles: Profiles | None) -> Iterator[Concern]:
    verdicts = profiles.to_frame().verdict.to_dict() if profiles else {}
    for verdict in (AMBIGUOUS, *VERDICTS):
        names = [name for name in verdicts if verdicts[name] == verdict]
        if names and verdict != "determined":
            subject = "A parameter is" if len(names) == 1 else f"{len(names)} parameters are"
            yield Concern(f"{subject} {verdict}", f"{listed(names)}, by the profiles.")


def parameter_table(fitted: Fitted, analyses: Analyses) -> HtmlTable:
    """Return a row for each free parameter, with its interval from each analysis and a verdict."""
    tables: dict[type, dict] = {Profiles: {}, Fisher: {}}
    tables |= {kind: analysis.to_frame().to_dict("index") for kind, analysis in analyses.items()}
    # Fisher's intervals are the crudest, and are shown only if there are no others.
    with_intervals = [kind for kind in analyses if kind is not Fisher] or list(analyses)
    headings = ["best", "bounds"]
    if Fisher in analyses:
        headings.append("standard error (linear scale)")
    headings += [f"{100 * analyses[kind].level:g}% {_INTERVAL_NAMES[kind]}" for kind in with_intervals]
    profile_intervals = analyses[Profiles].intervals if Profiles in analyses else {}
    rows = []
    for name, parameter in fitted.parameters.items():
        if parameter.fixed:
            continue
        best, bounds = fitted.result.best_parameters[name], _interval(parameter.lower, parameter.upper)
        profile, fisher = tables[Profiles].get(name, {}), tables[Fisher].get(name, {})
        cells = [Cell(name, "name"), Cell(number(best, 5)), Cell(bounds, "number faint")]
        if profile and fisher and _is_refuted(parameter, fisher, profile, analyses[Profiles].threshold):
            cells.append(Cell("see the profile", "number faint"))
        elif Fisher in analyses:
            cells.append(Cell(number(fisher.get("standard_error"), 2)))
        for kind in with_intervals:
            entry = tables[kind].get(name, {})
            ends = entry.get("lower", math.nan), entry.get("upper", math.nan)
            intervals = profile_intervals.get(name, ()) if kind is Profiles else [ends]
            cells.append(Cell(" or ".join(_interval(*interval) for interval in intervals)))
        rows.append([*cells, _verdict(parameter, best, fisher, profile)])
    if len(rows) > LONG_TABLE:
        rows.sort(key=lambda row: row[-1].style != "alert")
    return HtmlTable([Cell("parameter", ""), *map(Cell, headings), Cell("verdict", "")], rows)


def _is_refuted(parameter: Parameter, fisher: dict, profile: dict, threshold: float) -> bool:
    """Whether the profile contradicts the interval that the standard error implies.

    `fisher` and `profile` are the parameter's rows in the tables of those analyses.
    """
    if profile["verdict"] != "determined":
        return profile["verdict"] != "unfinished" and math.isfinite(fisher["standard_error"])
    width = profile["upper"] - profile["lower"]
    if parameter.scale == "log":
        width = math.log(profile["upper"] / profile["lower"]) * fisher["best"]
    implied = 2 * math.sqrt(threshold) * fisher["standard_error"]
    return not implied / _MAX_WIDTH_RATIO <= width <= implied * _MAX_WIDTH_RATIO


def _verdict(parameter: Parameter, best: float, fisher: dict, profile: dict) -> Cell:
    side = bound_reached(parameter, best)
    verdict = profile.get("verdict", "not determined" if fisher.get("standard_error") == math.inf else "")
    if not (verdict or side) and math.isnan(fisher.get("lower", 0)):  # withheld, as the optima differ in it
        verdict = AMBIGUOUS
    remarks = [verdict, side and f"on its {side} bound", profile.get("note"), parameter.integer and "integer"]
    needs_attention = side or verdict not in ("", "determined")
    return Cell("; ".join(map(str, filter(None, remarks))), "alert" if needs_attention else "")


def _interval(lower: float, upper: float) -> str:
    """Describe an interval, with as many digits as tell its ends apart."""
    digits = 3
    if 0 < upper - lower < math.inf:
        digits = min(max(3, 2 + math.ceil(math.log10(max(abs(lower), abs(upper)) / (upper - lower)))), 10)
    first, last = number(lower, digits), number(upper, digits)
    if not (first or last):
        return ""
    if math.isinf(lower):
        return "any" if math.isinf(upper) else f"below {last or '?'}"
    return f"above {first or '?'}" if math.isinf(upper) else f"{first or '?'} to {last or '?'}"


def validation_table(fitted: Fitted) -> HtmlTable | None:
    """Return each condition's misfit, or None unless some were held out."""
    if not any(component.arguments.hold_out for component in fitted.components):
        return None
    rows = []
    for name, is_held_out, *numbers in zip(*validation(fitted).values(), strict=True):
        use = Cell("held out" if is_held_out else "fitted", "")
        rows.append([Cell(name, "name"), use, *(Cell(number(value)) for value in numbers)])
    headings = map(Cell, ["measurements", "chi2", "chi2 for each"])
    return HtmlTable([Cell("condition", ""), Cell("use", ""), *headings], rows)
