"""Samples and bootstrap replicates, and what they predict."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.analysis.store import analysis_store
from jaxfit.api import assessment, uncertainty
from jaxfit.api.opening import opened
from jaxfit.core.errors import InputError
from jaxfit.plot import canvas

_MOST_PAIRED, _MOST_TRACED, _MOST_PANELS = 5, 12, 24
_MOST_POINTS, _MOST_CHAINS, _LONGEST_TRACE = 3000, 8, 400


def _ensemble(run: Any) -> Any:
    found: Any = run if isinstance(run, Samples | Bootstrap) else assessment.default_ensemble(opened(run))
    if not len(found.details.sets):
        raise InputError("there is nothing to plot, as it stopped before its first parameter set")
    return found


def _histogram(ax: Any, values: np.ndarray, is_log: bool, **style: Any) -> None:
    ends = np.quantile(values, [0.0005, 0.9995])
    ends = (
        ends
        if ends[1] - ends[0] > 1e-12 * abs(ends[0])
        else ends + np.array([-1, 1]) * (abs(ends[0]) / 100 or 1)
    )
    is_wide = canvas.is_wide(ends, is_log)
    edges = (np.geomspace if is_wide else np.linspace)(
        ends[0], ends[1], int(np.clip(len(values) ** 0.5, 10, 40))
    )
    ax.stairs(np.histogram(values, edges)[0], edges, fill=True, color=canvas.MAIN, alpha=0.6, **style)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    if is_wide:
        canvas.logarithmic(ax, "x")


def marginals(run: Any, *, parameters: Sequence[str] | None = None, figure: Any = None) -> np.ndarray:
    """A histogram for each parameter, with the best fit and the interval.

    It takes what `jaxfit.predict` does.
    """
    found = _ensemble(run)
    names, table = canvas.chosen(parameters, found.details.names, "parameter"), found.to_columns()
    axes = canvas.grid(len(names), figure)
    for ax, name in zip(axes, names, strict=True):
        index = found.details.names.index(name)
        _histogram(ax, found.details.sets[:, index], found.details.is_log[index])
        ax.axvline(table["best"][index], color="black", linewidth=1)
        for end in (table["lower"][index], table["upper"][index]):
            if np.isfinite(end):
                ax.axvline(end, color="black", linestyle="--", linewidth=0.7)
        canvas.label(ax, name)
    return axes


def pairs(run: Any, *, parameters: Sequence[str] | None = None, figure: Any = None) -> np.ndarray:
    """Each pair's scatter, as a square array of axes. By default, of the five most correlated parameters."""
    found = _ensemble(run)
    sets = found.details.sets[:: 1 + len(found.details.sets) // _MOST_POINTS]
    with np.errstate(invalid="ignore", divide="ignore"):
        ranks = np.argsort(np.argsort(sets, axis=0), axis=0)
        strength = np.nan_to_num(abs(np.atleast_2d(np.corrcoef(ranks.T)) - np.eye(sets.shape[1]))).max(axis=1)
    usual = [
        found.details.names[index] for index in sorted(np.argsort(-strength, kind="stable")[:_MOST_PAIRED])
    ]
    names = canvas.chosen(parameters or usual, found.details.names, "parameter")
    indices, count = [found.details.names.index(name) for name in names], len(names)
    axes = canvas.grid(count**2, figure, columns=count).reshape(count, count)
    for (row, column), ax in np.ndenumerate(axes):
        across, up = indices[column], indices[row]
        ax.set_visible(column <= row)
        if column == row:
            _histogram(ax, found.details.sets[:, across], found.details.is_log[across])
        elif column < row:
            ax.plot(
                sets[:, across],
                sets[:, up],
                ".",
                color=canvas.MAIN,
                markersize=2.5,
                alpha=0.3,
                markeredgewidth=0,
            )
            ax.plot(found.details.best[across], found.details.best[up], "D", color="black", markersize=3.5)
            for axis, index in (("x", across), ("y", up)):
                if canvas.is_wide(sets[:, index], found.details.is_log[index]):
                    canvas.logarithmic(ax, axis)
        canvas.label(
            ax,
            x=canvas.short(names[column]) * (row == count - 1),
            y=canvas.short(names[row], 22) * (column == 0 < row),
        )
    return axes


def traces(run: Any, *, parameters: Sequence[str] | None = None, figure: Any = None) -> np.ndarray:
    """The draws of up to eight chains. By default, of the twelve parameters with the highest R-hat."""
    if not isinstance(run, Samples):
        fitted = opened(run)
        run = analysis_store.current(fitted, Samples) or uncertainty.sample(fitted)
    found = _ensemble(run)
    r_hat = np.nan_to_num(found.details.diagnosis[0], nan=np.inf)
    usual = [found.details.names[index] for index in sorted(np.argsort(-r_hat, kind="stable")[:_MOST_TRACED])]
    names = canvas.chosen(parameters or usual, found.details.names, "parameter")
    axes = canvas.grid(len(names), figure, columns=3)
    shown = np.arange(0, found.details.draws.shape[1], 1 + found.details.draws.shape[1] // _LONGEST_TRACE)
    for ax, name in zip(axes, names, strict=True):
        index = found.details.names.index(name)
        draws = found.details.draws[:_MOST_CHAINS, shown, index]
        ax.plot(shown, draws.T, linewidth=0.5, alpha=0.7)
        if canvas.is_wide(draws, found.details.is_log[index]):
            canvas.logarithmic(ax, "y")
        canvas.label(ax, name, x=f"draw; R-hat {found.details.diagnosis[0, index]:.3f}")
    return axes


def bands(run: Any, *, figure: Any = None, **options: Any) -> np.ndarray:
    """A panel for each variable, up to 24.

    It takes the table of `jaxfit.predict`, or that call's arguments.
    """
    table = run if hasattr(run, "columns") else assessment.predict(run, **options)
    tags = [name for name in ("problem", "condition") if name in table]
    conditions = table[tags].agg(": ".join, axis=1) if tags else table["variable"].map(lambda _: "")
    names, variables = list(dict.fromkeys(conditions)), list(dict.fromkeys(table["variable"]))[:_MOST_PANELS]
    has_legend, lines = 1 < len(names) <= 16, {}
    axes = canvas.grid(len(variables), figure, legend=1.7 * has_legend)
    for ax, variable in zip(axes, variables, strict=True):
        for name, colour in zip(names, canvas.colours(len(names)), strict=True):
            own = table[(table["variable"] == variable) & (conditions == name)].sort_values("time")
            ax.fill_between(own["time"], own["lower"], own["upper"], color=colour, alpha=0.25, linewidth=0)
            (lines[name],) = ax.plot(own["time"], own["median"], color=colour, linewidth=1)
        canvas.label(ax, variable, x="time")
    if has_legend:
        canvas.legend(axes[0].figure, lines, loc="upper right")
    return axes
