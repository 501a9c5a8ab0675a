"""The report's figures, as images within the page."""

import base64
import io
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from jaxfit import plot
from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.fisher import Fisher
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.predictions.bands import objection
from jaxfit.analysis.profile.profiles import Profiles
from jaxfit.analysis.residuals import estimated_noise
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.core.errors import InputError
from jaxfit.plot.embryo import weights_of
from jaxfit.plot.fits import observations_of

_DOTS, _SHOWN = 144, 96  # for each inch: in the image, and on the page
_PANELS, _ROWS = 24, 40  # of one figure
_MOST_VARIABLES, _MOST_BANDS = 120, 12


class Picture(NamedTuple):
    caption: str
    source: str  # empty if it could not be drawn; the caption then says why
    width: int = 0
    height: int = 0


def _picture(
    caption: str, draw: Callable[..., Any], subject: Any, holder: str = "figure", **options: Any
) -> Picture:
    with matplotlib.style.context("default"):  # whatever the user's own plots look like
        figure, image = Figure(), io.BytesIO()
        try:
            draw(subject, **options, **{holder: figure})
        except InputError as error:
            return Picture(f"Not drawn, as {error}.", "")
        figure.savefig(image, format="png", dpi=_DOTS, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return Picture(caption, source, *(round(_SHOWN * inches) for inches in figure.get_size_inches()))


def _in_parts(
    caption: str,
    draw: Any,
    subject: Any,
    names: list[str],
    size: int,
    key: str = "parameters",
    holder: str = "figure",
) -> Iterator[Picture]:
    size = -(-len(names) // -(-len(names) // size)) if size == _ROWS else size  # rows in parts of one length
    for first in range(0, len(names), size):
        part = (
            f"{first + 1} to {min(first + size, len(names))} of {len(names)}. " if len(names) > size else ""
        )
        yield _picture(
            part + caption * (not first), draw, subject, holder, **{key: names[first : first + size]}
        )


def sections(
    fitted: Fitted, found: Mapping[type, Any], stops: Callable[[], bool]
) -> dict[str, list[Picture]]:
    """Once it `stops`, no further picture is begun."""
    wanted = {
        "Data and fit": _of_data(fitted),
        "Profiles": _of_profiles(found.get(Profiles)),
        "Posterior": _of_ensemble(found.get(Samples)),
        "Bootstrap": _of_ensemble(found.get(Bootstrap)),
        "Predictions": _of_predictions(fitted, found),
        "Near the best fit": _of_neighbourhood(fitted, found.get(Fisher)),
        "The search": _of_search(fitted),
    }
    made: dict[str, list[Picture]] = {}
    for title, pictures in wanted.items():
        while not stops() and (picture := next(pictures, None)):
            made.setdefault(title, []).append(picture)
    return made


def _has_data(fitted: Fitted) -> bool:
    return bool(fitted.problem and fitted.objective.count)


def _of_data(fitted: Fitted) -> Iterator[Picture]:
    if not _has_data(fitted):
        return
    own = observations_of(fitted)
    if names := list(dict.fromkeys(own.only(own.element < 0).labels("variable").tolist()))[:_MOST_VARIABLES]:
        caption = (
            "Points are data, with bars of one noise level where that is known. Lines and dashes are the fit."
        )
        caption += " Hollow points were held out." * bool(own.held_out.any())
        yield from _in_parts(caption, plot.fit, fitted, names, _PANELS, "variables")
    if (own.element >= 0).any():
        yield _picture("Points are data, and lines are the fit.", plot.expression, fitted)
    if weights_of(fitted):
        yield _picture(
            "The weights of regulation: red activates, and blue represses.", plot.regulation, fitted, "ax"
        )
    caption = "Residuals, in order of condition and time. A trend or a run of one sign is a misfit."
    if estimated_noise(fitted, own) is not None:
        caption += " No noise level is given, so their unit is the one that they estimate."
    yield _picture(caption, plot.residuals, fitted, "ax")


def _of_profiles(found: Profiles | None) -> Iterator[Picture]:
    if found:
        caption = (
            "The best fit with one parameter held. Its interval is where the curve is below the dashed line."
        )
        table, points = found.to_columns(), np.bincount(found.details.held)[found.details.profiled]
        verdicts = [(own == "determined", at) for at, own in enumerate(table["verdict"]) if points[at] > 1]
        names = [table["parameter"][at] for _, at in (sorted(verdicts) if verdicts[_PANELS:] else verdicts)]
        yield from _in_parts(caption, plot.profiles, found, names, _PANELS)


def _of_ensemble(found: Samples | Bootstrap | None) -> Iterator[Picture]:
    if not (found and len(found.details.sets)):
        return
    caption = "The solid line is the best fit, and the dashed ones end the interval."
    yield from _in_parts(caption, plot.marginals, found, found.details.names, _PANELS)
    if len(found.details.names) > 1:
        yield _picture("Pairs of the most correlated parameters.", plot.pairs, found)
    if isinstance(found, Samples):
        yield _picture(
            "Chains that have converged look alike. Those with the highest R-hat are shown.",
            plot.traces,
            found,
        )


def _of_predictions(fitted: Fitted, found: Mapping[type, Any]) -> Iterator[Picture]:
    ensembles = [
        found[kind] for kind in (Samples, Bootstrap) if kind in found and len(found[kind].details.sets)
    ]
    ensemble = min(ensembles, key=lambda findings: bool(objection(findings)), default=None)
    if not (ensemble and fitted.problem and _has_data(fitted)):
        return
    own = observations_of(fitted)
    measured = own.only((own.element < 0) & (own.time < float("inf"))).variable.tolist()
    if names := [name for name in dict.fromkeys(measured) if name in fitted.problem.variables][:_MOST_BANDS]:
        source = "samples" if isinstance(ensemble, Samples) else "bootstrap"
        caption = (
            f"{100 * ensemble.level:g}% bands from the {source}, without the noise of a new measurement."
        )
        yield _picture(caption, plot.bands, ensemble, variables=names)


def _of_neighbourhood(fitted: Fitted, found: Fisher | None) -> Iterator[Picture]:
    most = f" The {_ROWS} largest are shown." * (len(fitted.free) > _ROWS)
    if not fitted.lack and fitted.free:
        yield _picture(
            f"How much the value rises if one parameter changes alone.{most}",
            plot.sensitivities,
            fitted,
            "ax",
        )
    if found and len(found.details.names) > 1:
        yield _picture(
            f"Correlations from the Fisher information; grey is not determined.{most}",
            plot.correlations,
            found,
            "ax",
        )


def _of_search(fitted: Fitted) -> Iterator[Picture]:
    yield _picture("How the best value fell.", plot.convergence, fitted.result, "ax")
    yield _picture("Blue points are as good as the best.", plot.waterfall, fitted, "ax")
    if fitted.result.islands > 1:
        yield _picture(
            "The islands in time. A triangle marks migrants that were taken.",
            plot.islands,
            fitted.result,
            "ax",
        )
    caption = "The best fit (a diamond, red on a bound), sets that are as good (blue), and worse ones (grey)."
    names = [name for name, own in fitted.parameters.items() if not own.fixed]
    yield from _in_parts(caption, plot.spread, fitted, names, _ROWS, holder="ax")
