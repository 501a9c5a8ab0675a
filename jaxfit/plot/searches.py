"""How searches went."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker

from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.analysis.concerns import bound_of, same_optimum
from jaxfit.api.assessment import labelled
from jaxfit.api.opening import as_result, opened
from jaxfit.core.errors import InputError
from jaxfit.core.result import HISTORY_COLUMNS, Result
from jaxfit.plot import canvas


def _islands(result: Result) -> dict[int, dict[str, np.ndarray]]:
    rows = np.reshape(result.details.history, (-1, len(HISTORY_COLUMNS)))
    rows = rows[rows[:, 3] < INFEASIBLE]  # without the penalties of broken constraints
    if not len(rows):
        raise InputError(f"the run has no history, as {result.message}")
    return {
        int(own): dict(zip(HISTORY_COLUMNS, rows[rows[:, 0] == own].T, strict=True))
        for own in np.unique(rows[:, 0])
    }


def _above_best(ax: Any, values: np.ndarray, best: float) -> None:
    """Logarithmic, but for what is next to nothing."""
    least = max(1e-4 * abs(best), 1e-9 * float(np.max(values - best, initial=0)), 1e-300)
    least = 10.0 ** math.ceil(math.log10(least))
    ax.set_yscale("symlog", linthresh=least)
    ax.yaxis.get_major_locator().set_params(numticks=8)
    ax.yaxis.set_minor_locator(ticker.NullLocator())
    ax.set_ylim(bottom=-least / 2, top=max(3 * float(np.max(values - best, initial=0)), 10 * least))
    ax.set_ylabel(f"value above the best, {best:.6g}", size=9)


def convergence(runs: Any, *, ax: Any = None) -> Any:
    """The best value against the evaluations, for one run or several. Each island has a line."""
    several = isinstance(runs, Mapping | list | tuple)
    results = {name: as_result(run) for name, run in (labelled(runs) if several else {"": runs}).items()}
    histories, ax, lines = {name: _islands(own) for name, own in results.items()}, canvas.single(ax, 4.8), {}
    values = np.concatenate([own["best_value"] for some in histories.values() for own in some.values()])
    best = min(
        [own.best_value for own in results.values() if math.isfinite(own.best_value)], default=values.min()
    )
    for (name, some), colour in zip(histories.items(), canvas.colours(len(results)), strict=True):
        for own in some.values():
            (lines[name],) = ax.step(
                own["evaluations"],
                np.maximum(own["best_value"] - best, 0),
                where="post",
                color=colour,
                linewidth=1.2,
            )
    canvas.label(ax, x="evaluations" + " of each island" * any(len(some) > 1 for some in histories.values()))
    _above_best(ax, values, best)
    ax.locator_params("x", nbins=5)
    if several:
        canvas.legend(ax, lines)
    return ax


def waterfall(run: Any, *, ax: Any = None) -> Any:
    """The values at which the searches ended, in order. A level step is an optimum that was found again."""
    fitted = opened(run)
    result, ax = fitted.result, canvas.single(ax, 4.8)
    values = np.sort(
        [own.value for own in result.details.starts if math.isfinite(own.value)]
        or [row[0] for row in result.details.best_sets]
    )
    if not (values := values[np.isfinite(values)]).size:
        raise InputError(f"the run has no values to sort, as {result.message}")
    ranks, best = np.arange(1, len(values) + 1), float(np.fmin(result.best_value, values[0]))
    ax.plot(ranks, values - best, color=canvas.FAINT, linewidth=0.8)
    ax.scatter(
        ranks,
        values - best,
        14,
        np.where(values <= same_optimum(fitted), canvas.MAIN, canvas.FAINT),
        zorder=3,
    )
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    canvas.label(
        ax, x="searches, from the best" if result.details.starts else "best parameter sets of one search"
    )
    _above_best(ax, values, best)
    return ax


def spread(run: Any, *, parameters: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Where the run's best sets lie between the bounds, each parameter on its own scale."""
    fitted = opened(run)
    result = fitted.result
    names = canvas.chosen(
        parameters, [name for name, own in fitted.parameters.items() if not own.fixed], "parameter"
    )
    sets = np.array(result.details.best_sets or [(result.best_value, *fitted.theta)])
    is_best = sets[:, 0] <= same_optimum(fitted)
    places = {name: 1 + place for place, name in enumerate(result.best_parameters)}
    ax = canvas.single(ax, 4.8, 0.9 + 0.19 * max(len(names), 6))
    for row, name in enumerate(names):
        own, values = fitted.parameters[name], sets[:, places[name]]
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled = (np.log if own.scale == "log" else np.asarray)(np.r_[own.lower, own.upper, values])
        reach = np.nanmax(abs(scaled[2:] - scaled[2])) or 1
        lower, upper = np.where(
            np.isfinite(scaled[:2]), scaled[:2], scaled[2] + 1.5 * reach * np.array([-1, 1])
        )
        shares = (scaled[2:] - lower) / (upper - lower)
        ax.hlines(
            row, 0, 1, color="#e3e7ea", linestyle="-" if np.isfinite(scaled[:2]).all() else ":", zorder=0
        )
        ax.scatter(
            shares[::-1],
            np.full(len(shares), row),
            9,
            np.where(is_best, canvas.MAIN, canvas.FAINT)[::-1],
            alpha=0.5,
            linewidths=0,
        )
        ax.plot(
            shares[0], row, "D", markersize=4.5, color=canvas.ALERT if bound_of(own, values[0]) else "black"
        )
    canvas.name_ticks(ax.yaxis, names)
    ax.set_xticks([0, 1], ["lower bound", "upper bound"], size=8)
    ax.set(xlim=(-0.03, 1.03), ylim=(len(names) - 0.4, -0.6))
    return ax


def islands(run: Any, *, ax: Any = None) -> Any:
    """Each island's best value in time, as a colour.

    A triangle shows that it has taken migrants since the mark before.
    """
    result = as_result(run)
    histories = _islands(result)
    values = np.unique(np.concatenate([own["best_value"] for own in histories.values()]))
    ax = canvas.single(ax, 9.5, 1.4 + 0.25 * min(len(histories), 24))
    end = max(own["seconds"][-1] for own in histories.values())
    for number, own in histories.items():
        ranks = np.searchsorted(values, own["best_value"])
        edges = np.append(own["seconds"], max(end, own["seconds"][0] + 1e-3))
        mesh = ax.pcolormesh(
            edges,
            [number - 0.35, number + 0.35],
            ranks[None],
            cmap="viridis",
            vmin=0,
            vmax=max(len(values) - 1, 1),
        )
        took = np.diff(own["migrants_taken"], prepend=0) > 0
        ax.plot(
            own["seconds"][took],
            np.full(took.sum(), number - 0.3),
            "v",
            color=canvas.ALERT,
            markeredgecolor="white",
            markeredgewidth=0.4,
            markersize=6,
        )
    marks = np.unique(np.linspace(0, len(values) - 1, 4).astype(int))
    bar = ax.figure.colorbar(mesh, ax=ax, label="best value", pad=0.01)
    bar.set_ticks(marks, labels=[f"{value:.5g}" for value in values[marks]], size=8)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_ylim(max(histories) + 0.6, -0.6)
    canvas.label(ax, x="seconds", y="island")
    return ax


def violins(runs: Any, *, measure: str = "best_value", ax: Any = None) -> Any:
    """Methods beside each other, by `best_value`, `seconds` or `evaluations`.

    Args:
        runs: A list, which is grouped by algorithm, or a mapping from names to lists.
    """
    canvas.chosen(measure, ["best_value", "seconds", "evaluations"], "measure")
    groups: dict[str, list[float]] = {}
    for name, given in labelled(runs).items():
        for result in map(as_result, given if isinstance(given, list | tuple) else [given]):
            groups.setdefault(name if isinstance(runs, Mapping) else result.algorithm, []).append(
                getattr(result, measure)
            )
    is_log = canvas.is_wide(np.concatenate(list(groups.values()), dtype=float), True)
    ax, names = canvas.single(ax), []
    for place, (name, values) in enumerate(groups.items()):
        finite = np.array([value for value in values if math.isfinite(value)], float)
        shown = np.log10(finite) if is_log else finite
        if len(set(shown.tolist())) > 1:
            ax.violinplot(shown, [place], showextrema=False)["bodies"][0].set(color=canvas.MAIN, alpha=0.25)
        ax.plot(
            place + np.random.default_rng(0).uniform(-0.06, 0.06, len(shown)),
            shown,
            "o",
            color=canvas.MAIN,
            markersize=3,
        )
        ax.hlines(np.median(shown) if len(shown) else np.nan, place - 0.2, place + 0.2, color="black")
        names.append(name + (f" ({len(values) - len(finite)} failed)" if len(finite) < len(values) else ""))
    canvas.name_ticks(ax.xaxis, names, size=9)
    canvas.label(ax, y="log10 of " * is_log + measure.replace("_", " "))
    return ax
