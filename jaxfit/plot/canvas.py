"""Axes, colours and labels. A user's names are never typeset as formulas."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker

from jaxfit.core.errors import InputError, unknown
from jaxfit.objective.evaluation.time_courses import as_names

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
MAIN, ALERT, FAINT = "#1f6fb2", "#c8401e", "#9aa3ab"
_PANEL, _GAPS = (2.0, 1.4), (0.65, 0.7)  # inches
_MARGINS = (0.8, 0.25, 0.55, 0.35)  # inches: left, right, below, above
_LONGEST = 28  # characters of a label


def short(name: Any, most: int = _LONGEST) -> str:
    """The two ends of a long name tell it from its like."""
    text = " ".join(str(name).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most - 1) // 2 + 1 :]}"


def _pyplot() -> Any:
    from matplotlib import pyplot

    return pyplot


def single(ax: Any, width: float = 6.4, height: float = 3.6) -> Any:
    """A figure in place of `ax` gets one panel, and its size."""
    if ax is None or not hasattr(ax, "plot"):
        figure = _pyplot().figure() if ax is None else ax
        figure.set_size_inches(width, height)
        figure.set_layout_engine("constrained")
        ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def grid(count: int, figure: Any, columns: int = 4, legend: float = 0) -> np.ndarray:
    """With fixed gaps, since an automatic layout of many panels takes long.

    `legend` is inches at the right.
    """
    if not count:
        raise InputError("there is nothing to plot")
    figure = _pyplot().figure() if figure is None else figure
    columns = 2 if count == 4 == columns else min(columns, count)
    rows, (left, right, below, above) = math.ceil(count / columns), _MARGINS
    across, down = ((1.6 if columns < 3 else 1.25 if columns < 4 else 1) * own for own in _PANEL)
    width = left + right + legend + columns * (across + _GAPS[0]) - _GAPS[0]
    height = below + above + rows * (down + _GAPS[1]) - _GAPS[1]
    figure.set_size_inches(width, height)
    edges = {
        "left": left / width,
        "right": 1 - (right + legend) / width,
        "bottom": below / height,
        "top": 1 - above / height,
    }
    places = figure.add_gridspec(rows, columns, wspace=_GAPS[0] / across, hspace=_GAPS[1] / down, **edges)
    axes = np.array([single(figure.add_subplot(places[number])) for number in range(count)])
    for ax in axes:
        ax.tick_params(labelsize=8)
        ax.locator_params(nbins=4)
        ax.ticklabel_format(scilimits=(-3, 4), useOffset=False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.get_offset_text().set_size(7)
    return axes


def label(ax: Any, title: Any = None, x: str = "", y: str = "", colour: str = "black") -> None:
    if title is not None:
        ax.set_title(short(title), size=9, color=colour, **PLAIN)
    ax.set_xlabel(short(x, 70), size=9, labelpad=2, **PLAIN)
    ax.set_ylabel(short(y, 70), size=9, **PLAIN)


def name_ticks(axis: Any, names: Sequence[str], places: Any = None, **style: Any) -> None:
    places = range(len(names)) if places is None else places
    axis.set_ticks(places, [short(name) for name in names], **{"size": 8} | style, **PLAIN)


def legend(owner: Any, entries: dict[str, Any], **place: Any) -> None:
    """Its texts are set afterwards, as matplotlib would drop a name that begins with an underscore."""
    made = owner.legend(list(entries.values()), [""] * len(entries), frameon=False, fontsize=8, **place)
    for text, name in zip(made.get_texts(), entries, strict=True):
        text.set(text=short(name, 22), **PLAIN)


def colours(count: int) -> list[Any]:
    if count <= 10:
        return [MAIN] if count == 1 else [matplotlib.colormaps["tab10"](number) for number in range(count)]
    return list(matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, count)))


def is_wide(values: np.ndarray, is_log: bool) -> bool:
    """Whether they need a logarithmic axis."""
    finite = values[np.isfinite(values)]
    return bool(is_log and finite.size and finite.min() > 0 and finite.max() > 30 * finite.min())


def logarithmic(ax: Any, axis: str) -> None:
    getattr(ax, f"set_{axis}scale")("log")
    own = getattr(ax, f"{axis}axis")
    own.set_major_locator(ticker.LogLocator(numticks=4))
    own.set_minor_locator(ticker.NullLocator())


def chosen(given: Any, known: Sequence[str], kind: str) -> list[str]:
    for name in (names := list(map(str, as_names(given)))):
        if name not in known:
            raise unknown(kind, name, known)
    return names or list(known)
