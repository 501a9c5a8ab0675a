"""Turns Antimony text into SBML, through the optional package `antimony`."""

import itertools
import re
import threading
from pathlib import Path

from jaxfit.core.errors import InputError

_MAX_BRACKETS, _MAX_OPERATORS = 100, 2000  # in one statement
_MAX_SUBMODELS = 1000

_COMMENT_OR_STRING = re.compile(r'```.*?```|"[^"\n]*"|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*', re.DOTALL)
# The name of a model that is defined, that of one that may be used, or the end of a definition.
_MODEL_WORD = re.compile(r"\b(?:(?:model|module)\b[ \t*]*(\w+)|(\w+)[ \t]*\(|(end)\b)")
_library_lock = threading.Lock()  # the library keeps its models in global variables


def from_antimony(text: str, path: Path) -> str:
    """Return the SBML of the text's main model. `path` names its file in messages."""
    _check_limits(text, path)
    try:
        import antimony
    except ImportError:
        raise InputError(f"{path}: reading Antimony needs an extra: pip install '.[antimony]'") from None
    with _library_lock:
        try:
            loaded = antimony.loadAntimonyString(text + "\n") >= 0
            sbml = antimony.getSBMLString(antimony.getMainModuleName()) if loaded else None
            if not sbml:
                raise InputError(f"{path}: {' '.join(antimony.getLastError().split())}")
            return str(sbml)
        finally:
            antimony.clearPreviousLoads()


def _check_limits(text: str, path: Path) -> None:
    """Refuse text on which the library would read other files, or crash the process by recursing."""
    code = _COMMENT_OR_STRING.sub(lambda match: " " + "\n" * match[0].count("\n"), text)
    _count_submodels(code, path)
    depth = operators = 0  # the open brackets, and the operators of a statement that goes on in the next line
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
        if max(depths) > _MAX_BRACKETS or max(counts) > _MAX_OPERATORS:
            raise InputError(
                f"{where}: a statement may have brackets {_MAX_BRACKETS} deep and {_MAX_OPERATORS} operators"
            )


def _count_submodels(code: str, path: Path) -> None:
    """Refuse too many submodels. If each model holds the previous one twice, their number doubles."""
    counts, model = {"": 1}, ""
    for defined, used, ends in _MODEL_WORD.findall(code):
        if defined or ends:
            model = defined
        counts[model] = counts.get(model, 1) + (counts.get(used, 0) if used else 0)
        if counts[model] > _MAX_SUBMODELS:
            raise InputError(f"{path}: a model may hold at most {_MAX_SUBMODELS} submodels")
