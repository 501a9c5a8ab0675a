"""Turns Antimony text into SBML, through the optional package `antimony`."""

import itertools
import re
import threading
from pathlib import Path

from jaxfit.core.errors import InputError

MOST_BRACKETS, MOST_OPERATORS = 100, 2000  # in one statement
MOST_SUBMODELS = 1000

_INERT = re.compile(r'```.*?```|"[^"\n]*"|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*', re.DOTALL)
_library = threading.Lock()  # it keeps its models in global variables


def from_antimony(text: str, path: Path) -> str:
    _inspect(text, path)
    try:
        import antimony
    except ImportError:
        raise InputError(f"{path}: reading Antimony needs an extra: pip install '.[antimony]'") from None
    with _library:
        try:
            loaded = antimony.loadAntimonyString(text + "\n") >= 0
            sbml = antimony.getSBMLString(antimony.getMainModuleName()) if loaded else None
            if not sbml:
                raise InputError(f"{path}: {' '.join(antimony.getLastError().split())}")
            return str(sbml)
        finally:
            antimony.clearPreviousLoads()


def _inspect(text: str, path: Path) -> None:
    code = _INERT.sub(lambda match: " " + "\n" * match[0].count("\n"), text)
    _count_submodels(code, path)
    depth = operators = 0
    for number, line in enumerate(code.split("\n"), 1):
        where = f"{path}, line {number}"
        if re.search(r"\bimport\b", line):
            raise InputError(f"{where}: `import` is not followed. Put the other model's text into this file")
        if "\0" in line:
            raise InputError(f"{where}: the file is not text")
        steps = (1 if bracket == "(" else -1 for bracket in re.findall("[()]", line))
        depths = list(itertools.accumulate(steps, initial=depth))
        depth = max(depths[-1], 0)
        counts = [len(re.findall(r"[-+*/^%!&|<>,]", statement)) for statement in line.split(";")]
        counts[0] += operators
        operators = counts[-1] if depth or line.rstrip().endswith(("\\", "...")) else 0
        if max(depths) > MOST_BRACKETS or max(counts) > MOST_OPERATORS:
            raise InputError(
                f"{where}: a statement may have brackets {MOST_BRACKETS} deep and {MOST_OPERATORS} operators"
            )


def _count_submodels(code: str, path: Path) -> None:
    """Models that each hold the one before twice would take for ever to flatten."""
    counts, current = {"": 1}, ""
    for defined, used, ends in re.findall(
        r"\b(?:(?:model|module)\b[ \t*]*(\w+)|(\w+)[ \t]*\(|(end)\b)", code
    ):
        if defined or ends:
            current = defined
        counts[current] = counts.get(current, 1) + (counts.get(used, 0) if used else 0)
        if counts[current] > MOST_SUBMODELS:
            raise InputError(f"{path}: a model may hold at most {MOST_SUBMODELS} submodels")
