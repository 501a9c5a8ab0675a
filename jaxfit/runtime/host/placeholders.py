"""Text with `{name}` where a value goes. Unlike in `str.format`, any name will do, and other braces stay."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxfit.core.errors import InputError, unknown

_FORMAT = r"[<>]?[-+ ]?#?\d*(?:\.\d+)?[deEfgG]"
_NAME = r"[^\W\d][\w.\[\]]*"


class Placeholder(NamedTuple):
    name: str
    form: str  # as in `format`; without one, a number has all its digits


class Text(NamedTuple):
    """A template or a word of a command, cut into literal pieces and placeholders."""

    pieces: tuple[str | Placeholder, ...]

    @property
    def names(self) -> set[str]:
        return {piece.name for piece in self.pieces if isinstance(piece, Placeholder)}

    def filled(self, values: Mapping[str, float]) -> str:
        return "".join(
            piece if isinstance(piece, str) else format(values[piece.name], piece.form)
            for piece in self.pieces
        )


def parse(text: str, examples: Mapping[str, float], where: str) -> Text:
    """Find the placeholders in a text.

    Args:
        examples: A value of the right type for each name that a placeholder may have.
        where: What errors call the text.
    """
    pieces: list[str | Placeholder] = []
    position = 0
    for match in _pattern(examples).finditer(text):
        name, form = match["name"], match["form"] or ""
        pieces.append(text[position : match.start()])
        position = match.end()
        if match["escaped"]:
            pieces.append(match["escaped"])
        elif name in examples:
            if form.endswith("d") and not isinstance(examples[name], int):
                raise InputError(f"{where}: {match[0]} is a format for integers, and {name!r} is not one")
            pieces.append(Placeholder(name, form))
        elif text.endswith("$", 0, match.start()):  # a variable of a script
            pieces.append(match[0])
        else:
            raise InputError(
                f"{unknown('placeholder', name, examples, where)} For the text itself, write {{{match[0]}}}."
            )
    return Text((*pieces, text[position:]))


def _pattern(names: Collection[str]) -> re.Pattern[str]:
    """Match `{name}` and `{name:format}`, and the same in double braces, which stands for the plain text."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    name = f"{known}|{_NAME}"
    escaped = rf"(?!\{{(?:{known})\}})\{{(?P<escaped>\{{(?:{name})(?::{_FORMAT})?\}})\}}"
    return re.compile(rf"{escaped}|\{{(?P<name>{name})(?::(?P<form>{_FORMAT}))?\}}")
