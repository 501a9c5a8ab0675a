"""Plots of gene circuits: expression along the embryo, and the matrix of regulation."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.observations import Observations, fitted_and_held_out
from jaxfit.api.opening import opened
from jaxfit.core.errors import InputError
from jaxfit.objective.definition import Component
from jaxfit.plot import canvas


def expression(run: Any, *, figure: Figure | None = None) -> np.ndarray:
    """Plot the data and the fit of variables that are arrays, such as genes along a row of nuclei.

    Each time gets a panel, and each variable a colour. Points are data, and lines are the fit.

    Args:
        run: The fit, as its result or the folder of its run. A `Problem` is fitted first.
        figure: An empty figure to draw in, which is resized. By default, a new one.

    Returns:
        An array with the axes of each panel.

    Raises:
        InputError: No measured variable is an array.

    Example:
        >>> model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"hb": [4.0, 2.0, 1.0]})
        >>> data = {"time": [1, 2], "hb": [[2.4, 1.2, 0.6], [1.5, 0.7, 0.4]], "hb_SD": np.full((2, 3), 0.1)}
        >>> result = jaxfit.fit(jaxfit.Problem(model, data, {"k": (0.01, 10)}))
        >>> [ax.get_title() for ax in jaxfit.plot.expression(result)]
        ['time 1', 'time 2']
    """
    rows = fitted_and_held_out(opened(run), "this plot")
    rows = rows.only(rows.element >= 0)
    if not len(rows.time):
        raise InputError(
            "this plot needs measurements of variables that are arrays, such as the genes of a circuit"
        )
    genes, conditions = rows.labels("variable"), rows.labels("condition")
    panels = sorted(set(zip(conditions.tolist(), rows.time.tolist(), strict=True)))
    axes, lines = canvas.grid(len(panels), figure, columns=3, legend_width=1.0), {}
    for ax, (condition, time) in zip(axes, panels, strict=True):
        is_in_panel = (conditions == condition) & (rows.time == time)
        for gene, colour in canvas.colours(canvas.distinct(genes)).items():
            lines[gene] = _draw_array(ax, rows.only(is_in_panel & (genes == gene)), colour)
        canvas.label(ax, f"{condition}, time {time:g}" if condition else f"time {time:g}", x="position")
        ax.set_ylim(min(rows.measured.min(), 0), 1.05 * max(rows.measured.max(), rows.predicted.max()))
    canvas.legend(axes[0].figure, lines, loc="upper right")
    return axes


def _draw_array(ax: Axes, rows: Observations, colour: Any) -> Line2D:
    order = np.argsort(rows.element)
    ax.plot(rows.element, rows.measured, ".", color=colour, markersize=2.5, alpha=0.7)
    return ax.plot(rows.element[order], rows.predicted[order], color=colour, linewidth=1.2)[0]


def draw_array_in_time(ax: Axes, rows: Observations, has_legend: bool) -> None:
    """Draw one variable with a colour for each time. The legend names the first and the last."""
    times = np.unique(rows.time)
    colours = zip(times, matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(times))), strict=True)
    lines = [_draw_array(ax, rows.only(rows.time == time), colour) for time, colour in colours]
    canvas.label(ax, x="position")
    if has_legend:
        canvas.legend(ax, {f"time {times[end]:g}": lines[end] for end in (0, -1)})


def regulatory_weights(fitted: Fitted) -> dict[tuple[str, str], float]:
    """Return the weights by target and regulator. A model that is no gene circuit has none."""
    genes = fitted.problem.model.initial if isinstance(fitted.problem, Component) else ()
    best = fitted.result.best_parameters
    weights = {
        (gene, name.removeprefix(f"{kind}_{gene}_")): value
        for kind in ("T", "E")
        for gene in genes
        for name, value in best.items()
        if name.startswith(f"{kind}_{gene}_")
    }
    maternal = {(gene, "maternal"): best[f"m_{gene}"] for gene in genes if f"m_{gene}" in best}
    return weights | maternal if weights else {}


def regulation(run: Any, *, ax: Axes | Figure | None = None) -> Axes:
    """Plot the fitted weights of a gene circuit as a matrix. Red activates, and blue represses.

    The weights are found by their names: `T_a_b` is the effect of the gene b on the gene a, `E_a_b` that of
    an external input b, and `m_a` that of the maternal gradient. A cell without such a parameter is blank.

    Args:
        run: The fit, as its result or the folder of its run. A `Problem` is fitted first.
        ax: The axes to draw on, or an empty figure. By default, a new figure.

    Returns:
        The axes.

    Raises:
        InputError: No parameter has such a name.

    Example:
        >>> def circuit(t, y, p):
        ...     return [p["T_hb_Kr"] * y[1], -y[1]]
        >>> model = jaxfit.ODE(circuit, {"hb": 2.0, "Kr": 1.0})
        >>> data = {"time": [1, 2], "hb": [1.68, 1.57], "hb_SD": [0.02, 0.02]}
        >>> result = jaxfit.fit(jaxfit.Problem(model, data, {"T_hb_Kr": (-2, 2)}))
        >>> [text.get_text() for text in jaxfit.plot.regulation(result).texts]
        ['-0.5']
    """
    fitted = opened(run)
    if not (fitted.objective and (weights := regulatory_weights(fitted))):
        raise InputError(
            "this plot needs a gene circuit, whose parameter T_a_b is the effect of b on the state a"
        )
    targets, regulators = map(canvas.distinct, zip(*weights, strict=True))
    # The genes come first and in the order of the rows, so that self-regulation lies on the diagonal.
    regulators = canvas.distinct([*(name for name in targets if name in regulators), *regulators])
    matrix = np.array([[weights.get((row, column), np.nan) for column in regulators] for row in targets])
    ax = canvas.panel(ax, 2 + 0.7 * len(regulators), 1 + 0.5 * len(targets))
    large = np.nanquantile(abs(matrix), 0.9) or 1  # not the largest, as one outlier would bleach the rest
    ax.imshow(matrix, cmap="RdBu_r", vmin=-1.3 * large, vmax=1.3 * large, aspect="auto")
    canvas.write_cells(ax, matrix, ".2g", dark_above=0.8 * large)
    canvas.name_ticks(ax.xaxis, regulators)
    canvas.name_ticks(ax.yaxis, targets)
    canvas.label(ax, x="regulator", y="target")
    return ax
