"""The data beside the fit."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.likelihood import without_noise
from jaxfit.analysis.observations import Observations, observed
from jaxfit.analysis.predictions.bands import dense_times
from jaxfit.analysis.residuals import estimated_noise
from jaxfit.api.opening import opened
from jaxfit.core.errors import InputError
from jaxfit.objective.likelihood.objectives import WITHOUT_NOISE
from jaxfit.plot import canvas
from jaxfit.plot.embryo import draw_along_array

_MOST_APART = 16  # panels, if each condition has its own
_MOST_NAMED = 16  # conditions in a legend
Curves = dict[tuple[str, str, str], tuple[np.ndarray, np.ndarray]]  # by problem, condition and variable


def observations_of(fitted: Fitted) -> Observations:
    own = observed(fitted.measured_problem("this plot"), fitted.theta)
    return own.only(own.counts | own.held_out)


def fit(
    run: Any,
    *,
    conditions: Sequence[str] | None = None,
    variables: Sequence[str] | None = None,
    figure: Any = None,
) -> np.ndarray:
    """Data against the fit: a panel for each variable and condition, or a colour for each of many.

    Bars are one noise level. A hollow point was held out, and a triangle lies below its detection limit.
    """
    fitted = opened(run)
    own = observations_of(fitted)
    for column, given in (("condition", conditions), ("variable", variables)):
        labels = own.labels(column)
        own = own.only(np.isin(labels, canvas.chosen(given, list(dict.fromkeys(labels.tolist())), column)))
    variable, condition = own.labels("variable"), own.labels("condition")
    pairs = list(dict.fromkeys(zip(variable.tolist(), condition.tolist(), strict=True)))
    is_course = {name: _is_course(own.only(variable == name)) for name in dict.fromkeys(variable.tolist())}
    are_apart = len(pairs) <= _MOST_APART
    panels = [
        (name, each)
        for name in is_course
        for each in (
            [one for other, one in pairs if other == name]
            if (are_apart and is_course[name]) or (own.element[variable == name] >= 0).any()
            else [None]
        )
    ]
    mixed = list(dict.fromkeys(one for name, one in pairs if is_course[name] and (name, None) in panels))
    colours = dict(zip(mixed, canvas.colours(len(mixed)), strict=True))
    has_legend = 1 < len(mixed) <= _MOST_NAMED
    axes, curves = canvas.grid(len(panels), figure, legend=1.7 * has_legend), _curves(fitted, own)
    for ax, (name, each) in zip(axes, panels, strict=True):
        some = own.only((variable == name) & (condition == each if each is not None else True))
        if (some.element >= 0).any():
            draw_along_array(ax, some, is_named=ax is axes[0])
        elif is_course[name]:
            for one in dict.fromkeys((labels := some.labels("condition")).tolist()):
                _draw_course(
                    ax,
                    some.only(labels == one),
                    curves,
                    colours[one] if each is None else canvas.MAIN,
                    _has_bars(fitted, some),
                )
            canvas.label(ax, x="time")
        else:
            _draw_by_condition(ax, some, _has_bars(fitted, some))
        shown = some.condition[0] if each is not None and (conditions or len(set(condition)) > 1) else ""
        ax.set_title(
            ", ".join(canvas.short(text, 18 if shown else 28) for text in (name, shown) if text),
            size=9,
            **canvas.PLAIN,
        )
        if canvas.is_wide(np.r_[some.measured, some.predicted], bool(some.unit.any())):
            canvas.logarithmic(ax, "y")
    if has_legend:
        canvas.legend(
            axes[0].figure,
            {name: Line2D([], [], color=one) for name, one in colours.items()},
            loc="upper right",
        )
    return axes


def _is_course(own: Observations) -> bool:
    """Else each condition has one time, as in a dose response, or there is a steady state among them."""
    conditions = len(set(own.condition.tolist()))
    return bool(np.isfinite(own.time).all()) and (
        conditions == 1 or len(set(zip(own.condition, own.time, strict=True))) > conditions
    )


def _has_bars(fitted: Fitted, own: Observations) -> bool:
    part = fitted.measured_problem("").components[own.part[0]]
    return (
        part.objective_name not in WITHOUT_NOISE
        and own.variable[0] not in without_noise(part)
        and own.distribution[0] != "negative_binomial"
    )


def _curves(fitted: Fitted, own: Observations) -> Curves:
    """Between the measurements. A variable whose formula differs from one to the next has none."""
    curves: Curves = {}
    for label, part in fitted.measured_problem("").components.items():
        here = (own.part == label) & (own.element < 0) & np.isfinite(own.time)
        names = [name for name in dict.fromkeys(own.variable[here].tolist()) if name in part.variables]
        point = {name: fitted.result.best_parameters[name] for name in part.parameters}
        if not names or (times := dense_times(part)) is None:
            continue
        with contextlib.suppress(InputError):
            table = part.time_courses(point, times, None, names)
            columns = [np.array(column) for column in zip(*table.rows, strict=True)]
            for condition in part.condition_names:
                rows = columns[-1] == condition if len(part.condition_names) > 1 else slice(None)
                curves |= {
                    (label, condition, name): (columns[0][rows], values[rows])
                    for name, values in zip(names, columns[1:], strict=False)
                }
    return curves


def _draw_course(ax: Any, own: Observations, curves: Curves, colour: Any, has_bars: bool) -> None:
    order = np.argsort(own.time, kind="stable")
    times, values = curves.get((own.part[0], own.condition[0], own.variable[0]), (np.zeros(0), np.zeros(0)))
    shown = times <= own.time.max()
    if shown.sum() > 1 and np.isfinite(values[shown]).all():
        # The measured times are added, as the grid serves all conditions and may be coarse for this one.
        times, values = np.r_[times[shown], own.time], np.r_[values[shown], own.predicted]
        ax.plot(
            np.sort(times, kind="stable"),
            values[np.argsort(times, kind="stable")],
            color=colour,
            linewidth=1.3,
        )
    else:
        ax.plot(own.time[order], own.predicted[order], "_-", color=colour, linewidth=1.3)
    _draw_data(ax, own.time, own, colour, has_bars)


def _draw_by_condition(ax: Any, own: Observations, has_bars: bool) -> None:
    has_times = len(set(own.time.tolist())) > 1
    keys = [
        ", ".join(filter(None, [name, has_times * ("steady" if np.isinf(time) else f"{time:g}")]))
        for name, time in zip(own.condition.tolist(), own.time.tolist(), strict=True)
    ]
    places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    x = np.array([places[key] for key in keys])
    ax.plot(x, own.predicted, "_", color=canvas.ALERT, markersize=9, markeredgewidth=1.5)
    _draw_data(ax, x, own, canvas.MAIN, has_bars)
    if len(places) <= 6:
        canvas.name_ticks(ax.xaxis, [canvas.short(key, 10) for key in places], rotation=25, size=7)
    else:
        canvas.label(ax, x="condition, in the order of the data")


def _draw_data(ax: Any, x: np.ndarray, own: Observations, colour: Any, has_bars: bool) -> None:
    if has_bars:
        level = np.where(own.censored, 0, 1 / own.precisions)
        ends = (
            np.where(
                own.unit > 0, own.measured * np.exp(side * own.unit * level), own.measured + side * level
            )
            for side in (-1, 1)
        )
        ax.vlines(x, *ends, color=colour, alpha=0.4, linewidth=0.8)
    kinds = (
        ("o", colour, ~own.censored & ~own.held_out),
        ("o", "white", ~own.censored & own.held_out),
        ("v", "white", own.censored),
    )
    for marker, face, rows in kinds:
        if rows.any():
            ax.plot(x[rows], own.measured[rows], marker, color=colour, markerfacecolor=face, markersize=3.2)


def residuals(run: Any, *, ax: Any = None) -> Any:
    """Model less data, in units of the noise: variable by variable, and within each by condition and time.

    Where the problem states no noise level, the unit is the one that the residuals estimate.
    """
    fitted = opened(run)
    own = observations_of(fitted)
    level = estimated_noise(fitted, own)
    own = own._replace(residuals=own.residuals / (level or 1))
    variable = own.labels("variable")
    names, ax, first = list(dict.fromkeys(variable.tolist())), canvas.single(ax, 9.5, 3.2), 0
    middles = []
    for number, name in enumerate(names):
        some = own.only(variable == name)
        order = np.lexsort((some.element, some.time, some.condition))
        x, colour = first + np.arange(len(order)), (canvas.MAIN, "#5a6570")[number % 2]
        colours = np.where(some.held_out[order], canvas.ALERT, colour)
        ax.scatter(x, some.residuals[order], 10 if len(variable) < 500 else 3, colours, linewidths=0)
        middles.append(x.mean())
        first += len(order) + len(variable) // 100
    ax.axhline(0, color="black", linewidth=0.6)
    if len(names) <= 40:
        canvas.name_ticks(ax.xaxis, names, middles, rotation=90 if len(names) > 6 else 0)
    unit = "noise" if level is None else "estimated noise"
    canvas.label(ax, x="measurements, by variable" * (len(names) > 40), y=f"(model - data) / {unit}")
    return ax
