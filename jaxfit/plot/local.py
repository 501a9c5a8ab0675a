"""What the objective's shape says of each parameter."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit.analysis.fisher import Fisher
from jaxfit.analysis.profile.profiles import Profiles
from jaxfit.analysis.store import analysis_store
from jaxfit.api import assessment, uncertainty
from jaxfit.api.opening import opened
from jaxfit.plot import canvas

_MOST_CORRELATED, _MOST_SENSITIVE = 40, 40


def profiles(run: Any, *, parameters: Sequence[str] | None = None, figure: Any = None) -> np.ndarray:
    """A panel for each parameter, with its threshold and the pieces of its interval.

    A fit stands for its stored profiles, or new ones.
    """
    if not isinstance(run, Profiles):
        fitted = opened(run)
        run = analysis_store.current(fitted, Profiles) or uncertainty.profile(fitted, parameters)
    table, intervals = run.to_columns(), run.intervals
    names = canvas.chosen(parameters, table["parameter"], "profiled parameter")
    axes = canvas.grid(len(names), figure)
    for ax, name in zip(axes, names, strict=True):
        index, row = run.details.names.index(name), table["parameter"].index(name)
        x, rises = (
            run.details.points[run.details.held == index, index],
            run.details.rises[run.details.held == index],
        )
        # A step far beyond the threshold would squeeze the interval into a corner.
        near = np.flatnonzero(rises <= 1.01 * run.threshold)
        x, rises = (own[max(near[0] - 1, 0) : near[-1] + 2] for own in (x, rises))
        colour = canvas.MAIN if table["verdict"][row] == "determined" else canvas.ALERT
        breaks = _breaks(x, rises > 1.02 * run.threshold, intervals[name])
        shown = (np.insert(values, breaks, np.nan) for values in (x, rises))
        ax.plot(*shown, ".-", color=colour, markersize=3, linewidth=1.1)
        ax.axhline(run.threshold, color="black", linestyle="--", linewidth=0.7)
        for piece in intervals[name]:
            if not np.isnan(piece).any():
                ax.axvspan(*np.clip(piece, x.min(), x.max()), color=colour, alpha=0.08, linewidth=0)
        ax.plot(table["best"][row], 0, "D", color="black", markersize=3.5)
        ax.set_ylim(min(rises.min(), 0) - 0.08 * run.threshold, 1.5 * run.threshold)
        if canvas.is_wide(x, run.details.is_log[index]):
            canvas.logarithmic(ax, "x")
        canvas.label(
            ax, name, x=table["verdict"][row], y="rise of -2 log L" * ax.get_subplotspec().is_first_col()
        )
        ax.xaxis.label.set(color=colour, size=8)
    return axes


def _breaks(x: np.ndarray, is_high: np.ndarray, pieces: list[tuple[float, float]]) -> list[int]:
    """Where a curve must not be joined: in gaps without a ridge, in which the model fails."""
    gaps = [(below[1], above[0]) for below, above in itertools.pairwise(pieces)]
    return [
        int(np.searchsorted(x, (lower + upper) / 2))
        for lower, upper in gaps
        if not is_high[(lower < x) & (x < upper)].any()
    ]


def correlations(run: Any, *, parameters: Sequence[str] | None = None, ax: Any = None) -> Any:
    """From the Fisher information.

    By default, of the 40 parameters with the strongest; grey is not determined.
    """
    found = run if isinstance(run, Fisher) else uncertainty.fisher(run)
    matrix = found.correlation
    strongest = np.nan_to_num(abs(matrix.to_numpy() - np.eye(len(matrix)))).max(axis=1)
    usual = [
        found.details.names[index]
        for index in sorted(np.argsort(-strongest, kind="stable")[:_MOST_CORRELATED])
    ]
    names = canvas.chosen(parameters or usual, found.details.names, "parameter")
    side = min(2.2 + 0.2 * len(names) + 0.05 * max(len(canvas.short(name)) for name in names), 9)
    ax, shown = canvas.single(ax, side + 0.8, side), matrix.loc[names, names].to_numpy()
    ax.set_facecolor("#c9ced3")
    ax.figure.colorbar(ax.imshow(shown, cmap="RdBu_r", vmin=-1, vmax=1), ax=ax, shrink=0.6, ticks=[-1, 0, 1])
    for (row, column), value in np.ndenumerate(shown if len(names) <= 6 else np.zeros((0, 0))):
        if row != column and np.isfinite(value):
            ax.text(
                column,
                row,
                f"{value:.2f}",
                ha="center",
                va="center",
                size=8,
                color="white" if abs(value) > 0.6 else "black",
            )
    canvas.name_ticks(ax.xaxis, names, rotation=90)
    canvas.name_ticks(ax.yaxis, names)
    return ax


def sensitivities(
    run: Any, *, change: float = 0.1, parameters: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """The value's rise as each parameter alone changes by that share. By default, the 40 largest."""
    table = assessment.sensitivities(run, change)
    ranked = table[["down", "up"]].abs().max(axis=1).sort_values(ascending=False, kind="stable")
    table = table.loc[
        canvas.chosen(parameters or list(ranked.index[:_MOST_SENSITIVE]), list(table.index), "parameter")
    ]
    ax, rows = canvas.single(ax, 4.8, 1.2 + 0.19 * max(len(table), 8)), np.arange(len(table))
    marks = {
        f"{100 * change:g}% {side}": ax.plot(table[side], rows, marker, color=colour, markersize=5)[0]
        for side, marker, colour in (("down", "v", canvas.MAIN), ("up", "^", canvas.ALERT))
    }
    ax.grid(axis="y", color="#e3e7ea")
    sizes = abs(table[["down", "up"]].to_numpy())
    if canvas.is_wide(sizes[sizes > 0], True):
        ax.set_xscale(
            "symlog",
            linthresh=10.0 ** np.ceil(np.log10(max(sizes[sizes > 0].min(), 1e-6 * np.nanmax(sizes)))),
        )
        ax.xaxis.get_major_locator().set_params(numticks=7)
    canvas.name_ticks(ax.yaxis, list(table.index))
    ax.set_ylim(len(table) - 0.4, -0.6)
    canvas.label(ax, x="rise of the value")
    canvas.legend(ax, marks, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax
