"""What the report says: the answer, the concerns and the tables."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxfit.analysis import concerns
from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.comparison import validation
from jaxfit.analysis.concerns import Concern, bound_of
from jaxfit.analysis.fisher import Fisher
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.profiles import VERDICTS, Profiles
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.core.display import listed

NAMES: dict[type, str] = {
    Profiles: "Profiles",
    Samples: "Sampling",
    Bootstrap: "Bootstrap",
    Fisher: "Standard errors",
}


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


def answer(fitted: Fitted) -> dict[str, str]:
    result, problem = fitted.result, fitted.problem
    objectives = dict.fromkeys(
        "your own cost" if part._arguments["cost"] else part._objective
        for part in (problem._parts.values() if problem else ())
    )
    value = (number(result.best_value, 8) or "not confirmed yet") + (
        f" ± {result.standard_error:.2g}" if result.standard_error else ""
    )
    facts = {"best value" + (f" ({', '.join(objectives)})" if objectives else ""): value}
    facts["free parameters"] = str(sum(not own.fixed for own in fitted.parameters.values()))
    if problem and (
        count := sum(int((part._measurements.weight > 0).sum()) for part in problem._parts.values())
    ):
        facts["measurements"] = f"{count:,}"
    if values := [own.value for own in result._starts]:
        highest = concerns.same_optimum(fitted)
        facts["searches that found it"] = (
            f"{max(sum(value <= highest for value in values), 1)} of {len(values)}"
        )
    return facts | {"evaluations": f"{result.evaluations:,}", "seconds": f"{result.seconds:.1f}"}


def worries(fitted: Fitted, found: Mapping[type, Any]) -> list[Concern]:
    """A warning that several analyses share stands once."""
    profiles, listed_concerns = found.get(Profiles), concerns.of_fit(fitted)
    if profiles:
        table = profiles._columns()
        for verdict in VERDICTS[:2]:
            if names := [
                name for name, own in zip(table["parameter"], table["verdict"], strict=True) if own == verdict
            ]:
                title = (
                    f"A parameter is {verdict}"
                    if len(names) == 1
                    else f"{len(names)} parameters are {verdict}"
                )
                listed_concerns.append(Concern(title, f"{listed(names)}, by the profiles."))
    texts: dict[str, str] = {}
    for kind, own in found.items():
        # Profiles know better than the curvature which parameters are determined, and bounds have their entry.
        superseded = ("On a bound", *(("The data do not determine", "Bounds, and not") if profiles else ()))
        texts = {text: NAMES[kind] for text in own.warnings if not text.startswith(superseded)} | texts
        if math.isfinite(fitted.value) and not math.isclose(own._fit_value, fitted.value, rel_tol=1e-4):
            texts[
                f"The fit has gone on since this was made, at the value {own._fit_value:.8g}. Repeat it."
            ] = NAMES[kind]
    others = [Concern(title, text) for text, title in texts.items()]
    is_grave = ("The profiles found a better", "A chain found a better", "The chains have not")
    return sorted(listed_concerns + others, key=lambda own: not own.text.startswith(is_grave))


def parameters(fitted: Fitted, found: Mapping[type, Any]) -> Table:
    tables = {
        kind: {row[0]: dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)}
        for kind, own in found.items()
        for columns in [own._columns()]
    }
    headings = [Cell("parameter"), Cell("best", "number"), Cell("bounds", "number")]
    headings += [Cell("standard error", "number")] * (Fisher in found)
    kinds = [kind for kind in found if kind is not Fisher] or list(found)
    sources = {Profiles: "profile", Samples: "credible", Bootstrap: "bootstrap", Fisher: "Fisher"}
    headings += [Cell(f"{100 * found[kind].level:g}% {sources[kind]}", "number") for kind in kinds]
    rows = []
    for name, own in fitted.parameters.items():
        if own.fixed:
            continue
        best, mine = (
            fitted.result.best_parameters[name],
            {kind: table.get(name, {}) for kind, table in tables.items()},
        )
        side, verdict = bound_of(own, best), mine.get(Profiles, {}).get("verdict", "")
        error = mine.get(Fisher, {}).get("standard_error")
        verdict = verdict or "not determined" * (error == math.inf)
        remarks = [
            verdict,
            side and f"on its {side} bound",
            mine.get(Profiles, {}).get("note"),
            "integer" * own.integer,
        ]
        row = [
            Cell(name, "name"),
            Cell(number(best, 5), "number"),
            Cell(_interval(vars(own)), "number faint"),
        ]
        row += [Cell(number(error, 2), "number")] * (Fisher in found) + [
            Cell(_interval(mine[kind]), "number") for kind in kinds
        ]
        rows.append(
            [
                *row,
                Cell(
                    "; ".join(filter(None, remarks)),
                    "alert" * bool(side or verdict not in ("", "determined")),
                ),
            ]
        )
    return Table([*headings, Cell("verdict")], rows)


def _interval(row: Mapping[str, Any], digits: int = 3) -> str:
    """With as many digits as tell the ends apart."""
    lower, upper = row.get("lower", math.nan), row.get("upper", math.nan)
    if 0 < upper - lower < math.inf:
        digits = min(
            max(digits, 2 + math.ceil(math.log10(max(abs(lower), abs(upper)) / (upper - lower)))), 10
        )
    ends = number(lower, digits), number(upper, digits)
    return f"{ends[0] or '?'} to {ends[1] or '?'}" if any(ends) else ""


def conditions(fitted: Fitted) -> Table | None:
    """Only where some were held out."""
    if not (fitted.problem and any(part._arguments["hold_out"] for part in fitted.problem._parts.values())):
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
