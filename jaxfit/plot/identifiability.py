"""Plots of how well the data determine each parameter: profiles, correlations and sensitivities."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfit.analysis.fisher import Fisher
from jaxfit.analysis.profiles import Profiles
from jaxfit.analysis.store import analysis_store
from jaxfit.api import assessment, uncertainty
from jaxfit.api.opening import opened
from jaxfit.plot import canvas

MAX_ROWS = 40  # parameters in a plot of one panel, unless the user names them


def profiles(
    run: Any, *, parameters: Sequence[str] | None = None, figure: Figure | None = None
) -> np.ndarray:
    """Plot the profile likelihood of each parameter, with its verdict below it.

    The confidence interval is shaded. It is where the curve stays below the dashed threshold. A diamond marks
    the best fit, and a curve is red unless its parameter is determined.

    Args:
        run: The outcome of `profile`. For a fit, its stored profiles are used, or else new ones.
        parameters: The names to show. By default, all that were profiled.
        figure: An empty figure to draw in, which is resized. By default, a new one.

    Returns:
        An array with the axes of each parameter.

    Raises:
        InputError: A name is not among those that were profiled.

    Example:
        >>> model = jaxfit.ODE(lambda t, y, p: p["s"] - p["k"] * y, {"y": 2.0})
        >>> data = {"time": [1, 2, 4, 8], "y": [1.39, 0.97, 0.62, 0.43], "y_SD": [0.02] * 4}
        >>> result = jaxfit.fit(jaxfit.Problem(model, data, {"k": (0.01, 10), "s": (0.01, 10)}))
        >>> [(ax.get_title(), ax.get_xlabel()) for ax in jaxfit.plot.profiles(result)]
        [('k', 'determined'), ('s', 'determined')]
    """
    if not isinstance(run, Profiles):
        fitted = opened(run)
        run = analysis_store.up_to_date(fitted, Profiles) or uncertainty.profile(fitted, parameters)
    details, table, intervals, threshold = run.details, run.to_columns(), run.intervals, run.threshold
    names = canvas.select(parameters, table["parameter"], "profiled parameter")
    axes = canvas.grid(len(names), figure)
    for ax, name in zip(axes, names, strict=True):
        index, row = details.names.index(name), table["parameter"].index(name)
        x, rises = details.points[details.held == index, index], details.rises[details.held == index]
        # Only one point beyond the threshold is shown on each side. More would squeeze the interval.
        below = np.flatnonzero(rises <= 1.01 * threshold)
        window = slice(max(below[0] - 1, 0), below[-1] + 2)
        x, rises = x[window], rises[window]
        colour = canvas.MAIN if table["verdict"][row] == "determined" else canvas.ALERT
        breaks = _find_breaks(x, rises > 1.02 * threshold, intervals[name])
        curve = np.insert([x, rises], breaks, np.nan, axis=1)
        ax.plot(*curve, ".-", color=colour, markersize=3, linewidth=1.1)
        ax.axhline(threshold, color="black", linestyle="--", linewidth=0.7)
        for interval in intervals[name]:
            if not np.isnan(interval).any():
                ax.axvspan(*np.clip(interval, x.min(), x.max()), color=colour, alpha=0.08, linewidth=0)
        ax.plot(table["best"][row], 0, "D", color="black", markersize=3.5)
        ax.set_ylim(min(rises.min(), 0) - 0.08 * threshold, 1.5 * threshold)
        canvas.choose_scale(ax, "x", x, details.is_log[index])
        y_label = "rise of -2 log L" if ax.get_subplotspec().is_first_col() else ""
        canvas.label(ax, name, x=table["verdict"][row], y=y_label)
        ax.xaxis.label.set(color=colour, size=8)
    return axes


def _find_breaks(x: np.ndarray, is_high: np.ndarray, intervals: list[tuple[float, float]]) -> list[int]:
    """Return where to break the curve. If a gap between two intervals has no ridge, the model fails there."""
    return [
        int(np.searchsorted(x, (gap_start + gap_end) / 2))
        for (_, gap_start), (gap_end, _) in itertools.pairwise(intervals)
        if not is_high[(gap_start < x) & (x < gap_end)].any()
    ]


def correlations(
    run: Any, *, parameters: Sequence[str] | None = None, ax: Axes | Figure | None = None
) -> Axes:
    """Plot the correlations between the parameters, from the Fisher information.

    The cells of a parameter that the data do not determine are grey.

    Args:
        run: The outcome of `fisher`, or a fit, for which that is computed.
        parameters: The names to show. By default, the 40 with the strongest correlations.
        ax: The axes to draw on, or an empty figure. By default, a new figure.

    Returns:
        The axes.

    Raises:
        InputError: A name is unknown, or `fisher` does not apply to the fit.

    Example:
        >>> model = jaxfit.ODE(lambda t, y, p: p["s"] - p["k"] * y, {"y": 2.0})
        >>> data = {"time": [1, 2, 4, 8], "y": [1.39, 0.97, 0.62, 0.43], "y_SD": [0.02] * 4}
        >>> result = jaxfit.fit(jaxfit.Problem(model, data, {"k": (0.01, 10), "s": (0.01, 10)}))
        >>> ax = jaxfit.plot.correlations(result)
        >>> [label.get_text() for label in ax.get_xticklabels()]
        ['k', 's']
    """
    matrix = (run if isinstance(run, Fisher) else uncertainty.fisher(run)).correlation
    default = canvas.most_correlated(list(matrix), matrix.to_numpy(), MAX_ROWS)
    names = canvas.select(parameters or default, list(matrix), "parameter")
    side = min(2.2 + 0.2 * len(names) + 0.05 * max(len(canvas.shorten(name)) for name in names), 9)
    ax, cells = canvas.panel(ax, side + 0.8, side), matrix.loc[names, names].to_numpy()
    ax.set_facecolor("#c9ced3")
    ax.figure.colorbar(ax.imshow(cells, cmap="RdBu_r", vmin=-1, vmax=1), ax=ax, shrink=0.6, ticks=[-1, 0, 1])
    if len(names) <= 6:
        canvas.write_cells(ax, np.where(np.eye(len(names)), np.nan, cells), ".2f", dark_above=0.6)
    canvas.name_ticks(ax.xaxis, names, rotation=90)
    canvas.name_ticks(ax.yaxis, names)
    return ax


def sensitivities(
    run: Any, *, change: float = 0.1, parameters: Sequence[str] | None = None, ax: Axes | Figure | None = None
) -> Axes:
    """Plot how much the value rises if each parameter alone goes down or up from the best fit.

    Args:
        run: The fit, as its result or the folder of its run. A `Problem` is fitted first.
        change: The share by which a parameter is changed, so that 0.1 stands for 10%.
        parameters: The names to show. By default, the 40 with the largest effects, the largest first.
        ax: The axes to draw on, or an empty figure. By default, a new figure.

    Returns:
        The axes.

    Raises:
        InputError: A name is unknown, or `change` is not positive.

    Example:
        >>> model = jaxfit.ODE(lambda t, y, p: p["s"] - p["k"] * y, {"y": 2.0})
        >>> data = {"time": [1, 2, 4, 8], "y": [1.39, 0.97, 0.62, 0.43], "y_SD": [0.02] * 4}
        >>> result = jaxfit.fit(jaxfit.Problem(model, data, {"k": (0.01, 10), "s": (0.01, 10)}))
        >>> [label.get_text() for label in jaxfit.plot.sensitivities(result).get_yticklabels()]
        ['k', 's']
    """
    table = assessment.sensitivities(run, change)[["down", "up"]]
    ranked = table.abs().max(axis=1).sort_values(ascending=False, kind="stable")
    names = canvas.select(parameters or list(ranked.index[:MAX_ROWS]), list(table.index), "parameter")
    table, ax = table.loc[names], canvas.panel(ax, 4.8, 1.2 + 0.19 * max(len(names), 8))
    rows, lines = np.arange(len(names)), {}
    for side, marker, colour in (("down", "v", canvas.MAIN), ("up", "^", canvas.ALERT)):
        (lines[f"{100 * change:g}% {side}"],) = ax.plot(table[side], rows, marker, color=colour, markersize=5)
    ax.grid(axis="y", color=canvas.GRID)
    sizes = abs(table.to_numpy())
    if canvas.spans_decades(sizes := sizes[sizes > 0]):
        smallest = max(sizes.min(), 1e-6 * sizes.max())
        ax.set_xscale("symlog", linthresh=10.0 ** np.ceil(np.log10(smallest)))
        ax.locator_params("x", numticks=7)
    canvas.name_ticks(ax.yaxis, names)
    ax.set_ylim(len(names) - 0.4, -0.6)
    canvas.label(ax, x="rise of the value")
    canvas.legend(ax, lines, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax
