"""Plots of how searches went."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.analysis.agreement import max_equal_value
from jaxfit.analysis.concerns import bound_reached
from jaxfit.api.assessment import labelled
from jaxfit.api.opening import as_result, opened
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.result import Result
from jaxfit.plot import canvas


def _history(result: Result) -> Any:
    """Return `Result.history` without the values that only stand for broken constraints."""
    history = result.history[result.history.best_value < INFEASIBLE]
    if history.empty:
        raise InputError(f"the run has no history, as {result.message}")
    return history


def _scale_above_best(ax: Axes, values: np.ndarray, best: float) -> None:
    """Set a y axis for `values - best`. It is logarithmic, except for differences too small to matter."""
    largest = float(np.max(values - best, initial=0))
    negligible = 10.0 ** math.ceil(math.log10(max(1e-4 * abs(best), 1e-9 * largest, 1e-300)))
    ax.set_yscale("symlog", linthresh=negligible)
    ax.locator_params("y", numticks=8)
    ax.yaxis.set_minor_locator(ticker.NullLocator())
    ax.set_ylim(bottom=-negligible / 2, top=max(3 * largest, 10 * negligible))
    ax.set_ylabel(f"value above the best, {best:.6g}", size=9)


def convergence(runs: Any, *, ax: Axes | Figure | None = None) -> Axes:
    """Plot how the best value fell with the number of evaluations.

    Each island gets a line, and each run a colour. The y axis shows the distance to the best value of all.

    Args:
        runs: One fit, a list of fits, or a mapping from names to fits. Each is a result or a run's folder.
        ax: The axes to draw on, or an empty figure. By default, a new figure.

    Returns:
        The axes.

    Raises:
        InputError: A run has not found any value.

    Example:
        >>> def bowl(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> runs = {name: jaxfit.minimize(bowl, [(-5, 5)] * 2, name) for name in ("de", "cmaes")}
        >>> [text.get_text() for text in jaxfit.plot.convergence(runs).get_legend().get_texts()]
        ['de', 'cmaes']
    """
    are_several = isinstance(runs, Mapping | list | tuple)
    results = {name: as_result(run) for name, run in (labelled(runs) if are_several else {"": runs}).items()}
    histories = {name: _history(result) for name, result in results.items()}
    values = np.concatenate([history.best_value for history in histories.values()])
    best_values = [result.best_value for result in results.values()]
    best = min(filter(math.isfinite, best_values), default=values.min())
    ax, lines = canvas.panel(ax, 4.8), {}
    for name, colour in canvas.colours(list(results)).items():
        for _, island in histories[name].groupby("island"):
            excess = np.maximum(island.best_value - best, 0)
            (lines[name],) = ax.step(island.evaluations, excess, where="post", color=colour, linewidth=1.2)
    has_islands = any(history.island.nunique() > 1 for history in histories.values())
    canvas.label(ax, x="evaluations of each island" if has_islands else "evaluations")
    _scale_above_best(ax, values, best)
    ax.locator_params("x", nbins=5)
    if are_several:
        canvas.legend(ax, lines)
    return ax


def waterfall(run: Any, *, ax: Axes | Figure | None = None) -> Axes:
    """Plot the values at which the searches of a run ended, from the best to the worst.

    A level stretch is an optimum that was found again. Blue points are as good as the best. For a run of one
    search, its best parameter sets are shown instead.

    Args:
        run: The fit, as its result or the folder of its run. A `Problem` is fitted first.
        ax: The axes to draw on, or an empty figure. By default, a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The run has not found any value.

    Example:
        >>> def bowl(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> result = jaxfit.minimize(bowl, [(-5, 5)] * 2, "simplex", starts=5)
        >>> jaxfit.plot.waterfall(result).lines[0].get_xdata()
        array([1, 2, 3, 4, 5])
    """
    fitted = opened(run)
    result, ax = fitted.result, canvas.panel(ax, 4.8)
    ends = [start.value for start in result.details.starts if math.isfinite(start.value)]
    values = np.sort(ends or [value for value, *_ in result.details.best_sets if math.isfinite(value)])
    if not values.size:
        raise InputError(f"the run has no values to sort, as {result.message}")
    ranks, best = np.arange(1, len(values) + 1), float(np.fmin(result.best_value, values[0]))
    colours = np.where(values <= max_equal_value(fitted), canvas.MAIN, canvas.FAINT)
    ax.plot(ranks, values - best, color=canvas.FAINT, linewidth=0.8)
    ax.scatter(ranks, values - best, 14, colours, zorder=3)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    x_label = "searches, from the best" if result.details.starts else "best parameter sets of one search"
    canvas.label(ax, x=x_label)
    _scale_above_best(ax, values, best)
    return ax


def spread(run: Any, *, parameters: Sequence[str] | None = None, ax: Axes | Figure | None = None) -> Axes:
    """Plot where the run's best parameter sets lie between the bounds, with a row for each parameter.

    A diamond marks the best fit, and is red on a bound. Sets that are as good are blue, and worse ones grey.
    A row is dotted if its parameter lacks a bound.

    Args:
        run: The fit, as its result or the folder of its run. A `Problem` is fitted first.
        parameters: The names to show. By default, all that are free.
        ax: The axes to draw on, or an empty figure. By default, a new figure.

    Returns:
        The axes.

    Raises:
        InputError: A name is unknown, or the run has not found any value.

    Example:
        >>> def bowl(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> ax = jaxfit.plot.spread(jaxfit.minimize(bowl, [(-5, 5), (0, 4)], "de"))
        >>> [round(float(diamond.get_xdata()[0]), 2) for diamond in ax.lines]
        [0.6, 0.25]
    """
    fitted = opened(run)
    free = [name for name, parameter in fitted.parameters.items() if not parameter.fixed]
    names = canvas.select(parameters, free, "parameter")
    values, *columns = np.transpose(fitted.result.details.best_sets or [(fitted.value, *fitted.theta)])
    sets = dict(zip(fitted.result.best_parameters, columns, strict=True))
    colours = np.where(values <= max_equal_value(fitted), canvas.MAIN, canvas.FAINT)
    ax = canvas.panel(ax, 4.8, 0.9 + 0.19 * max(len(names), 6))
    for row, name in enumerate(names):
        parameter = fitted.parameters[name]
        x, has_bounds = _between_bounds(parameter, sets[name])
        ax.hlines(row, 0, 1, color=canvas.GRID, linestyle="-" if has_bounds else ":", zorder=0)
        # The sets are reversed, so that the best are drawn on top.
        ax.scatter(x[::-1], np.full(len(x), row), 9, colours[::-1], alpha=0.5, linewidths=0)
        is_on_bound = bound_reached(parameter, sets[name][0])
        ax.plot(x[0], row, "D", markersize=4.5, color=canvas.ALERT if is_on_bound else "black")
    canvas.name_ticks(ax.yaxis, names)
    ax.set_xticks([0, 1], ["lower bound", "upper bound"], size=8)
    ax.set(xlim=(-0.03, 1.03), ylim=(len(names) - 0.4, -0.6))
    return ax


def _between_bounds(parameter: Parameter, values: np.ndarray) -> tuple[np.ndarray, bool]:
    """Map values to [0, 1] on the parameter's scale, and tell whether both its bounds are finite there."""
    bounds = np.array([parameter.lower, parameter.upper], float)
    if parameter.scale == "log":
        with np.errstate(divide="ignore", invalid="ignore"):
            bounds, values = np.log(bounds), np.log(values)
    # In place of a missing bound, the row ends somewhat beyond the farthest value.
    margin = 1.5 * (np.nanmax(abs(values - values[0])) or 1)
    lower, upper = np.where(np.isfinite(bounds), bounds, [values[0] - margin, values[0] + margin])
    return (values - lower) / (upper - lower), bool(np.isfinite(bounds).all())


def islands(run: Any, *, ax: Axes | Figure | None = None) -> Axes:
    """Plot each island's best value over time, as a coloured bar.

    The colours follow the rank of a value, so that small late gains show too. A triangle marks that the
    island has taken migrants since its previous improvement.

    Args:
        run: The fit, as its result or the folder of its run. A `Problem` is fitted first.
        ax: The axes to draw on, or an empty figure. By default, a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The run has not found any value.

    Example:
        >>> def bowl(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> ax = jaxfit.plot.islands(jaxfit.minimize(bowl, [(-5, 5)] * 2, "de", islands=3))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('seconds', 'island')
    """
    history = _history(as_result(run))
    values, end = np.unique(history.best_value), history.seconds.max()
    ax = canvas.panel(ax, 9.5, 1.4 + 0.25 * min(history.island.nunique(), 24))
    for row, island in history.groupby("island"):
        seconds, ranks = island.seconds.to_numpy(), np.searchsorted(values, island.best_value)
        edges = np.append(seconds, max(end, seconds[0] + 1e-3))
        bar = ax.pcolormesh(edges, [row - 0.35, row + 0.35], ranks[None], cmap="viridis")
        bar.set_clim(0, max(len(values) - 1, 1))
        arrivals = seconds[np.diff(island.migrants_taken, prepend=0) > 0]
        heights = np.full(len(arrivals), row - 0.3)
        ax.plot(arrivals, heights, "v", color=canvas.ALERT, markeredgecolor="white", mew=0.4, markersize=6)
    ticks = np.unique(np.linspace(0, len(values) - 1, 4).astype(int))
    colour_bar = ax.figure.colorbar(bar, ax=ax, label="best value", pad=0.01)
    colour_bar.set_ticks(ticks.tolist(), labels=[f"{value:.5g}" for value in values[ticks]], size=8)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_ylim(history.island.max() + 0.6, -0.6)
    canvas.label(ax, x="seconds", y="island")
    return ax


def violins(runs: Any, *, measure: str = "best_value", ax: Axes | Figure | None = None) -> Axes:
    """Compare methods over repeated runs, with a violin for each method and a point for each run.

    A black line marks the median.

    Args:
        runs: A list of fits, which are grouped by their algorithm, or a mapping from names to such lists.
        measure: What is compared: `"best_value"`, `"seconds"` or `"evaluations"`.
        ax: The axes to draw on, or an empty figure. By default, a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The measure is unknown, or `runs` is neither a list nor a mapping.

    Example:
        >>> def bowl(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> runs = [jaxfit.minimize(bowl, [(-5, 5)] * 2, "de", seed=seed) for seed in range(3)]
        >>> ax = jaxfit.plot.violins(runs, measure="evaluations")
        >>> [label.get_text() for label in ax.get_xticklabels()], ax.get_ylabel()
        (['de'], 'evaluations')
    """
    canvas.select(measure, ["best_value", "seconds", "evaluations"], "measure")
    groups: dict[str, list[float]] = {}
    for label, entry in labelled(runs).items():
        for result in map(as_result, entry if isinstance(entry, list | tuple) else [entry]):
            name = label if isinstance(runs, Mapping) else result.algorithm
            groups.setdefault(name, []).append(getattr(result, measure))
    is_log = canvas.spans_decades(np.concatenate(list(groups.values()), dtype=float))
    ax, names = canvas.panel(ax), []
    for x, (name, values) in enumerate(groups.items()):
        finite = np.array([value for value in values if math.isfinite(value)], float)
        y = np.log10(finite) if is_log else finite
        if len(set(y.tolist())) > 1:
            violin: Any = ax.violinplot(y, [x], showextrema=False)
            violin["bodies"][0].set(color=canvas.MAIN, alpha=0.25)
        jitter = np.random.default_rng(0).uniform(-0.06, 0.06, len(y))
        ax.plot(x + jitter, y, "o", color=canvas.MAIN, markersize=3)
        ax.hlines(np.median(y) if len(y) else np.nan, x - 0.2, x + 0.2, color="black")
        names.append(f"{name} ({len(values) - len(y)} failed)" if len(y) < len(values) else name)
    canvas.name_ticks(ax.xaxis, names, size=9)
    canvas.label(ax, y=("log10 of " if is_log else "") + measure.replace("_", " "))
    return ax
