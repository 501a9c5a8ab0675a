"""The syntax of a circuit file: sections from `$name` to `$$`, whose lines know where they stand."""

import math
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from jaxfit import InputError

from ..text import read_text

NOT_GIVEN = "N/A"

_NUMBER = re.compile(r"[+-]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?", re.ASCII)
_OPENING = re.compile(r"\$([^\s$]+)")


@dataclass(frozen=True)
class Line:
    """A line of a file, which can name its place in an error."""

    path: str
    number: int
    text: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}")

    def as_number(self, word: str) -> float:
        if not _NUMBER.fullmatch(word) or math.isinf(float(word)):
            raise self.error(f"expected a finite number such as 0.25, not {word[:40]!r}.")
        return float(word)

    def numbers(self, count: int, what: str) -> list[float]:
        """Return the line's numbers, of which there must be `count`. `what` describes them for an error."""
        values = [self.as_number(word) for word in self.text.split()]
        if len(values) != count:
            raise self.error(f"expected {count} numbers ({what}), but found {len(values)}.")
        return values


@dataclass(frozen=True)
class Block:
    """The lines that are not empty below a heading: a section, or a labelled entry in one."""

    heading: Line
    lines: list[Line] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.heading.text.removesuffix(":")

    def error(self, cause: str) -> InputError:
        return self.heading.error(f"{self.name} {cause}")

    def rows(self, count: int) -> list[Line]:
        """Return the lines, of which there must be exactly so many."""
        if len(self.lines) != count:
            noun = "line" if count == 1 else "lines"
            raise self.error(f"needs {count} {noun} of values, but has {len(self.lines)}.")
        return self.lines

    def only_line(self) -> Line:
        return self.rows(1)[0]

    def is_not_given(self) -> bool:
        return [line.text.upper() for line in self.lines] == [NOT_GIVEN]

    def entries(self, labels: Mapping[str, str], optional: Collection[str] = ()) -> dict[str, "Block"]:
        """Split the block into entries, each of which begins with a label that ends in a colon.

        Args:
            labels: For each key, a piece of text by which its label is recognised, as the wording varies.
            optional: The keys whose entries may be missing.
        """
        entries: dict[str, Block] = {}
        entry = None
        for line in self.lines:
            if line.text.endswith(":"):
                key = next((key for key, part in labels.items() if part in line.text.lower()), None)
                if key is None:
                    raise line.error(f"{self.name} has an unknown entry {line.text!r}.")
                if key in entries:
                    raise line.error(
                        f"{line.text!r} repeats the entry in line {entries[key].heading.number}."
                    )
                entry = entries[key] = Block(line)
            elif entry is not None:
                entry.lines.append(line)
            elif _NUMBER.match(line.text):  # words before the first label are a remark
                raise line.error("these values have no label, such as 'promoter_strengths:', above them.")
        for key, part in labels.items():
            if key not in entries and key not in optional:
                raise self.error(f"lacks the entry with {part!r} in its label.")
        return entries


class Sections:
    """The sections of a file, by name."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._sections = _split(_read_lines(path))

    def get(self, name: str, listed_in: Line | None = None) -> Block:
        """Return a section. If it is missing, the error points to the line that has named it."""
        if name in self._sections:
            return self._sections[name]
        cause = f"the section ${name} is missing. Is the file cut off?"
        raise listed_in.error(cause) if listed_in else InputError(f"{self._path}: {cause}")


def _read_lines(path: str) -> list[Line]:
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder. Name the circuit file in it.")
    text = read_text(path, "circuit", max_megabytes=64)
    if not text.strip():
        raise InputError(f"{path}: the file is empty.")
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), start=1)
    return [Line(path, number, content.strip()) for number, content in numbered if content.strip()]


def _split(lines: list[Line]) -> dict[str, Block]:
    if not any(_OPENING.fullmatch(line.text) for line in lines):
        raise lines[0].error(
            "this is not a circuit file, which has sections from $name to $$, such as $problem."
        )
    sections: dict[str, Block] = {}
    section = None
    for line in lines:
        if opening := _OPENING.fullmatch(line.text):
            if section is not None:
                raise section.error(f"is not closed with $$ before {line.text} in line {line.number}.")
            if opening[1] in sections:
                raise line.error(
                    f"{line.text} repeats the section in line {sections[opening[1]].heading.number}."
                )
            section = sections[opening[1]] = Block(line)
        elif line.text == "$$":
            section = None
        elif section is not None:
            section.lines.append(line)
        elif _NUMBER.match(line.text):
            raise line.error("these values stand outside any section. Is a $name missing, or a $$ too early?")
    if section is not None:
        raise section.error("is not closed with $$. Is the file cut off?")
    return sections
