"""Gathers the analyses for a report: those that are given, those that are stored, and the quick ones."""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.findings import Findings, with_fit
from jaxfit.analysis.fisher import Fisher, fisher
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.profile.optima import Optima, optima_of
from jaxfit.analysis.profile.profiles import Profiles
from jaxfit.analysis.store import analysis_store
from jaxfit.core.errors import InputError
from jaxfit.core.topics import Topic
from jaxfit.reporting.content import NAMES

_LEVEL = 0.95


def findings_for_page(
    fitted: Fitted, analyses: Sequence[Findings], stops: Callable[[], bool]
) -> tuple[dict[type, Any], Optima | None, list[str]]:
    """The analyses in the order of the page, the distinct optima, and what is missing and why."""
    found: dict[type, Any] = {type(given): with_fit(given, fitted) for given in analyses}
    lacks = []
    for kind, given in found.items():
        if given.details.names != fitted.free:
            raise InputError(f"that outcome of {NAMES[kind].lower()} is of a fit with other parameters")
    for kind in analysis_store.STEMS.keys() - found.keys():
        try:
            found[kind] = analysis_store.stored(fitted, kind)
        except InputError as error:
            lacks.append(f"{error}.")
    try:
        optima = _optima(fitted, found.get(Profiles), stops)
    except InputError as error:
        optima = None
        lacks.append(f"Other optima were not looked for: {error}.")
    for kind, cause in _outdated(found, optima).items():
        del found[kind]
        lacks.append(cause)
    if Fisher not in found and not stops():
        try:
            with fitted.computing():
                found[Fisher] = with_fit(fisher(fitted, _LEVEL, None, optima), fitted)
        except InputError as error:
            what = (
                "The data, the fit's curves and standard errors are" if fitted.lack else "Standard errors are"
            )
            lacks.append(f"{what} left out: {error}.")
    if not any(found.get(kind) for kind in analysis_store.STEMS) and not lacks:
        lacks.append(
            "The intervals rest on the curvature at the best fit alone. Run jaxfit profile for ones that "
            "follow the model."
        )
    return {kind: found[kind] for kind in NAMES if found.get(kind)}, optima, lacks


def _optima(fitted: Fitted, profiles: Profiles | None, stops: Callable[[], bool]) -> Optima | None:
    if (
        profiles
        and profiles.details.optima.size
        and profiles.stop_reason == "finished"
        and not profiles.details.is_stale(fitted)
    ):
        return profiles.details.distinct_optima
    return None if fitted.lack or not fitted.free else optima_of(fitted, stops=stops)


def _outdated(found: dict[type, Any], optima: Optima | None) -> dict[type, str]:
    """Stored analyses whose intervals are known to be wrong, each with a sentence for the page."""
    causes: dict[type, str] = {}
    profiles, bootstrap = found.get(Profiles), found.get(Bootstrap)
    if profiles and not profiles.details.optima.size and optima and optima.are_several:
        causes[Profiles] = "The profiles are left out, as they may join the optima. Run jaxfit profile again."
    if bootstrap and bootstrap.warnings_about(Topic.PRIORS_IN_BOOTSTRAP):
        causes[Bootstrap] = "The bootstrap is left out, as priors make its intervals too narrow. Use sample."
    elif (
        bootstrap
        and optima
        and optima.within(NormalDist().inv_cdf((1 + bootstrap.level) / 2) ** 2).are_several
    ):
        causes[Bootstrap] = "The bootstrap is left out, as it has seen only one of the optima."
    return causes
