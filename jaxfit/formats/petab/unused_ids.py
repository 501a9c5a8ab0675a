"""Names in the parameter and mapping tables that nothing else has. A typing mistake there would go unseen."""

import difflib
import warnings
from collections.abc import Sequence

from jaxfit.core.errors import InputError, unknown
from jaxfit.core.topics import Caveat, Topic
from jaxfit.formats.network.names import Names
from jaxfit.formats.network.sheet import Sheet, named_rows
from jaxfit.formats.sbml.network import Network

_LISTED = 12


def require_targets(mappings: Sequence[Sheet], networks: Sequence[Network]) -> None:
    ids = dict.fromkeys(name for network in networks for name in network.quantities)
    for name, (sheet, row) in named_rows(mappings, "petabEntityId").items():
        # A row without another id only annotates its name.
        if (own := sheet.texts("modelEntityId")[row]) not in ("", name) and own not in ids:
            raise unknown("identifier", own, ids, sheet.place(row, "modelEntityId"))


def report_strays(sheets: Sequence[Sheet], models: Sequence[Names]) -> bool:
    """Refuse those that may stand for a model's unlisted parameter, warn of others, and tell if it has."""
    rows = named_rows(sheets, "parameterId")
    strays = [name for name in rows if not any(own.in_model(name) or name in own.read for own in models)]
    if not strays:
        return False
    unlisted = {name.lower(): name for own in models for name in _unlisted(own)}
    places = [sheet.place(row, "parameterId") for sheet, row in map(rows.__getitem__, strays)]
    for name, where in zip(strays, places, strict=True):
        if close := difflib.get_close_matches(name.lower(), unlisted, n=1, cutoff=0.75):
            raise unknown("parameter", name, [unlisted[close[0]]], where)
    listed = ", ".join(map(repr, strays[:_LISTED])) + ", ..." * (len(strays) > _LISTED)
    text = f"{places[0]}: neither the model nor another table has {listed}"
    if meant := [name for model in models for name in _unlisted(model) if _is_parameter(name, model)]:
        raise InputError(
            f"{text}. Remove such a row, or give it the name of the model's parameter. No table sets "
            f"{', '.join(meant[:_LISTED])}."
        )
    warnings.warn(Caveat(Topic.WITHOUT_EFFECT, text), stacklevel=5)
    return True


def _is_parameter(name: str, names: Names) -> bool:
    return names.network.quantities[names.in_model(name) or name].kind == "parameter"


def _unlisted(names: Names) -> list[str]:
    """The model's constants to which no table gives a value."""
    free = names.network.constants.keys() - names.targets
    return [name for name in (*names.aliases, *names.network.constants) if names.in_model(name) in free]
