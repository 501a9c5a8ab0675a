"""What the report says: the answer, the concerns and the tables."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxfit.analysis import concerns
from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.comparison import validation
from jaxfit.analysis.concerns import Concern, bound_of
from jaxfit.analysis.fisher import Fisher
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.profile.optima import Optima
from jaxfit.analysis.profile.profiles import AMBIGUOUS, VERDICTS, Profiles
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.core.display import as_range, listed
from jaxfit.core.parameters import Parameter
from jaxfit.core.topics import Topic
from jaxfit.objective.definition import Component
from jaxfit.objective.likelihood.objectives import LIKELIHOODS

NAMES: dict[type, str] = {
    Profiles: "Profiles",
    Samples: "Sampling",
    Bootstrap: "Bootstrap",
    Fisher: "Standard errors",
}
_INTERVALS = {Profiles: "profile", Samples: "credible", Bootstrap: "bootstrap", Fisher: "Fisher"}
_GRAVE = {Topic.BETTER_IN_PROFILES, Topic.BETTER_IN_CHAINS, Topic.CHAINS_UNCONVERGED}
_DISAGREEING = 1.5  # the ratio of the widths of two intervals
LONG = 20  # rows of a table


class Cell(NamedTuple):
    text: str
    style: str = ""  # the classes `name`, `number` and `alert`


class Table(NamedTuple):
    headings: list[Cell]
    rows: list[list[Cell]]


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{value:.{digits}g}".replace("inf", "∞").replace("e+0", "e").replace("e-0", "e-")


def _name_of_value(part: Component) -> str:
    if part.arguments.cost:
        return "your own cost"
    has_prior = any(parameter.prior for parameter in part.parameters.values())
    if part.objective_name == "posterior" and has_prior:
        return "negative log-posterior"
    return "negative log-likelihood" if part.objective_name in LIKELIHOODS else part.objective_name


def answer(fitted: Fitted) -> dict[str, str]:
    result, problem = fitted.result, fitted.problem
    objectives = dict.fromkeys(
        _name_of_value(part) for part in (problem.components.values() if problem else ())
    )
    value_range = as_range(*result.value_range) if result.value_range else ""
    value = (value_range or number(result.best_value, 8) or "not confirmed yet") + (
        f" ± {result.standard_error:.2g}" if result.standard_error else ""
    )
    facts = {"best value" + (f" ({', '.join(objectives)})" if objectives else ""): value}
    facts["free parameters"] = str(sum(not own.fixed for own in fitted.parameters.values()))
    if problem and (
        count := sum(int((part.measurements.weight > 0).sum()) for part in problem.components.values())
    ):
        facts["measurements"] = f"{count:,}"
    if result.details.starts:
        facts["independent searches that found it"] = "{} of {}".format(*concerns.finds(fitted))
    return facts | {"evaluations": f"{result.evaluations:,}", "seconds": f"{result.seconds:.1f}"}


def side_by_side(optima: Optima) -> Table:
    labels, *columns = optima.side_by_side().values()
    digits = [8, 3, 3] + [5] * len(optima.names)
    rows = [
        [Cell(label, "name" if place > 2 else "faint")]
        + [
            Cell(number(round(value, 2) if place == 1 else value, digits[place]), "number")
            for value in values
        ]
        for place, (label, *values) in enumerate(zip(labels, *columns, strict=True))
        if not all(map(math.isnan, values))
    ]
    headings = ["the fit", *(f"optimum {place}" for place in range(2, len(columns) + 1))]
    return Table([Cell(""), *(Cell(text, "number") for text in headings)], rows)


def worries(fitted: Fitted, found: Mapping[type, Any], optima: Optima | None = None) -> list[Concern]:
    """A warning that several analyses share stands once."""
    profiles, titles = found.get(Profiles), dict[str, str]()
    # Bounds and optima have their own entries, and whole profiles know best which parameters are determined.
    superseded = {Topic.ON_A_BOUND, Topic.SEVERAL_OPTIMA} if optima else {Topic.ON_A_BOUND}
    if profiles and profiles.details.finished == len(fitted.free):
        superseded |= {Topic.UNDETERMINED, Topic.ENDED_BY_BOUNDS}
    grave = set[str]()
    for kind, analysis in found.items():
        if analysis.details.is_stale(fitted):
            stale = f"The fit has gone on since this was made, at the value {analysis.details.fit_value:.8g}."
            titles.setdefault(f"{stale} Repeat it.", NAMES[kind])
        for code, text in zip(analysis.warning_codes, analysis.warnings, strict=True):
            if code not in superseded:
                titles.setdefault(text, NAMES[kind])
            if code in _GRAVE:
                grave.add(text)
    everything = [
        *concerns.of_fit(fitted),
        *_of_verdicts(profiles),
        *(Concern(title, text) for text, title in titles.items()),
    ]
    first = [
        Concern("There are several optima", caveat.text) for caveat in (optima.warnings() if optima else ())
    ]
    return first + sorted(everything, key=lambda concern: concern.text not in grave)


def _of_verdicts(profiles: Profiles | None) -> Iterator[Concern]:
    verdicts = profiles.to_frame().verdict.to_dict() if profiles else {}
    for verdict in (AMBIGUOUS, *VERDICTS[:2]):
        if names := [name for name, own in verdicts.items() if own == verdict]:
            subject = "A parameter is" if len(names) == 1 else f"{len(names)} parameters are"
            yield Concern(f"{subject} {verdict}", f"{listed(names)}, by the profiles.")


def parameters(fitted: Fitted, found: Mapping[type, Any]) -> Table:
    tables = {kind: own.to_frame().to_dict("index") for kind, own in found.items()}
    kinds = [kind for kind in found if kind is not Fisher] or list(found)
    headings = ["best", "bounds", *["standard error (linear scale)"] * (Fisher in found)]
    headings += [f"{100 * found[kind].level:g}% {_INTERVALS[kind]}" for kind in kinds]
    unions = found[Profiles].intervals if Profiles in found else {}
    rows = []
    for name, parameter in fitted.parameters.items():
        if parameter.fixed:
            continue
        best = fitted.result.best_parameters[name]
        entries = {kind: tables.get(kind, {}).get(name, {}) for kind in NAMES}
        misleads = _error_misleads(parameter, entries, found)
        cells = [
            Cell(name, "name"),
            Cell(number(best, 5), "number"),
            Cell(_interval(vars(parameter)), "number faint"),
        ]
        if Fisher in found:
            error = number(entries[Fisher].get("standard_error"), 2)
            cells.append(Cell("see the profile", "number faint") if misleads else Cell(error, "number"))
        for kind in kinds:
            pieces = [{"lower": lower, "upper": upper} for lower, upper in unions.get(name, ())]
            text = " or ".join(map(_interval, pieces if kind is Profiles else [entries[kind]]))
            cells.append(Cell(text, "number"))
        rows.append([*cells, _verdict(parameter, best, entries)])
    if len(rows) > LONG:
        rows.sort(key=lambda row: row[-1].style != "alert")
    return Table([Cell("parameter"), *(Cell(text, "number") for text in headings), Cell("verdict")], rows)


def _error_misleads(parameter: Parameter, rows: Mapping[type, Any], found: Mapping[type, Any]) -> bool:
    """Whether the profile refutes the interval that the standard error implies, on the parameter's scale."""
    profile, error = rows[Profiles], rows[Fisher].get("standard_error")
    if error is None or profile.get("verdict", "unfinished") == "unfinished":
        return False
    if profile["verdict"] != "determined":
        return math.isfinite(error)
    width = profile["upper"] - profile["lower"]
    if parameter.scale == "log":
        width = math.log(profile["upper"] / profile["lower"]) * rows[Fisher]["best"]
    implied = 2 * math.sqrt(found[Profiles].threshold) * error
    return not implied / _DISAGREEING <= width <= implied * _DISAGREEING


def about_errors(found: Mapping[type, Any]) -> str:
    """What the table of parameters needs to be read rightly."""
    if Fisher not in found:
        return ""
    text = (
        "A standard error is in the parameter's own unit, also if that was fitted on log scale. It takes the "
        "model to be linear about the best fit."
    )
    if Profiles in found:
        text += (
            " A profile follows the model, so believe that. A standard error that it refutes is not shown."
        )
    return text


def _verdict(parameter: Parameter, best: float, rows: Mapping[type, Any]) -> Cell:
    side, is_free = bound_of(parameter, best), rows[Fisher].get("standard_error") == math.inf
    verdict = rows[Profiles].get("verdict", "not determined" * is_free)
    if not (verdict or side) and math.isnan(rows[Fisher].get("lower", 0)):
        verdict = AMBIGUOUS
    remarks = (
        verdict,
        side and f"on its {side} bound",
        rows[Profiles].get("note"),
        "integer" * parameter.integer,
    )
    return Cell("; ".join(filter(None, remarks)), "alert" * bool(side or verdict not in ("", "determined")))


def _interval(row: Mapping[str, Any]) -> str:
    """With as many digits as tell the ends apart."""
    lower, upper, digits = row.get("lower", math.nan), row.get("upper", math.nan), 3
    if 0 < upper - lower < math.inf:
        digits = min(max(3, 2 + math.ceil(math.log10(max(abs(lower), abs(upper)) / (upper - lower)))), 10)
    first, last = number(lower, digits), number(upper, digits)
    if not (first or last):
        return ""
    if math.isinf(lower):
        return "any" if math.isinf(upper) else f"below {last or '?'}"
    return f"above {first or '?'}" if math.isinf(upper) else f"{first or '?'} to {last or '?'}"


def conditions(fitted: Fitted) -> Table | None:
    """Only where some were held out."""
    if not (fitted.problem and any(part.arguments.hold_out for part in fitted.problem.components.values())):
        return None
    rows = [
        [
            Cell(name, "name"),
            Cell("held out" if is_held else "fitted"),
            *(Cell(number(own), "number") for own in numbers),
        ]
        for name, is_held, *numbers in zip(*validation(fitted).values(), strict=True)
    ]
    headings = (Cell(text, "number") for text in ("measurements", "chi2", "chi2 for each"))
    return Table([Cell("condition"), Cell("use"), *headings], rows)
