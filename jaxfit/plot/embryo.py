"""Gene circuits: expression along the embryo, and the matrix of regulation."""

from typing import Any

import matplotlib
import numpy as np

from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.observations import Observations, observed
from jaxfit.api.opening import opened
from jaxfit.core.errors import InputError
from jaxfit.objective.definition import Component
from jaxfit.plot import canvas


def expression(run: Any, *, figure: Any = None) -> np.ndarray:
    """A panel for each time, with the data and the fit of every array variable along its positions."""
    fitted = opened(run)
    own = observed(fitted.measured_problem("this plot"), fitted.theta)
    own = own.only((own.element >= 0) & (own.counts | own.held_out))
    if not len(own.time):
        raise InputError(
            "this plot needs measurements of variables that are arrays, such as the genes of a circuit"
        )
    variable, condition = own.labels("variable"), own.labels("condition")
    genes = list(dict.fromkeys(variable.tolist()))
    panels = sorted(set(zip(condition.tolist(), own.time.tolist(), strict=True)))
    axes, lines = canvas.grid(len(panels), figure, columns=3, legend=1.0), {}
    for ax, (name, time) in zip(axes, panels, strict=True):
        for gene, colour in zip(genes, canvas.colours(len(genes)), strict=True):
            lines[gene] = _draw(
                ax, own.only((variable == gene) & (condition == name) & (own.time == time)), colour
            )
        canvas.label(ax, ", ".join(filter(None, [name, f"time {time:g}"])), x="position")
        ax.set_ylim(min(own.measured.min(), 0), 1.05 * max(own.measured.max(), own.predicted.max()))
    canvas.legend(axes[0].figure, lines, loc="upper right")
    return axes


def _draw(ax: Any, own: Observations, colour: Any) -> Any:
    order = np.argsort(own.element)
    ax.plot(own.element, own.measured, ".", color=colour, markersize=2.5, alpha=0.7)
    return ax.plot(own.element[order], own.predicted[order], color=colour, linewidth=1.2)[0]


def draw_along_array(ax: Any, own: Observations, is_named: bool) -> None:
    """One variable, with a colour for each time."""
    times = np.unique(own.time)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(times)))
    lines = {
        f"time {time:g}": _draw(ax, own.only(own.time == time), colour)
        for time, colour in zip(times, colours, strict=True)
    }
    canvas.label(ax, x="position")
    if is_named:
        canvas.legend(ax, {name: lines[name] for name in (next(iter(lines)), next(reversed(lines)))})


def weights_of(fitted: Fitted) -> dict[tuple[str, str], float]:
    """By target and regulator.

    `T_a_b` and `E_a_b` are the effect of b on the state a, and `m_a` the maternal one.
    """
    genes = fitted.problem.model.initial if isinstance(fitted.problem, Component) else ()
    best, weights = fitted.result.best_parameters, dict[tuple[str, str], float]()
    for kind in "TE":
        for gene in genes:
            weights |= {
                (gene, name.removeprefix(f"{kind}_{gene}_")): value
                for name, value in best.items()
                if name.startswith(f"{kind}_{gene}_")
            }
    return weights and weights | {
        (gene, "maternal"): best[f"m_{gene}"] for gene in genes if f"m_{gene}" in best
    }


def regulation(run: Any, *, ax: Any = None) -> Any:
    """The fitted weights of a gene circuit: red activates, and blue represses. A blank one was not fitted."""
    fitted = opened(run)
    if not (fitted.objective and (weights := weights_of(fitted))):
        raise InputError(
            "this plot needs a gene circuit, whose parameter T_a_b is the effect of b on the state a"
        )
    targets = list(dict.fromkeys(target for target, _ in weights))
    seen = dict.fromkeys(regulator for _, regulator in weights)
    regulators = [
        *(name for name in targets if name in seen),
        *(name for name in seen if name not in targets),
    ]
    matrix = np.array(
        [[weights.get((target, regulator), np.nan) for regulator in regulators] for target in targets]
    )
    ax = canvas.single(ax, 2 + 0.7 * len(regulators), 1 + 0.5 * len(targets))
    reach = np.nanquantile(abs(matrix), 0.9) or 1
    ax.imshow(matrix, cmap="RdBu_r", vmin=-1.3 * reach, vmax=1.3 * reach, aspect="auto")
    for (row, column), value in np.ndenumerate(matrix):
        if np.isfinite(value):
            ax.text(
                column,
                row,
                f"{value:.2g}",
                ha="center",
                va="center",
                size=8,
                color="white" if abs(value) > 0.8 * reach else "black",
            )
    canvas.name_ticks(ax.xaxis, regulators)
    canvas.name_ticks(ax.yaxis, targets)
    canvas.label(ax, x="regulator", y="target")
    return ax
