"""The sections of a circuit file with one entry for each kind of parameter: input, tweak and limits."""

import re

import numpy as np

from .sections import NOT_GIVEN, Block, Line

Shapes = dict[str, tuple[int, ...]]

# A piece of each entry's label. The first match counts. R is last, as other labels may hold its piece too.
_LABELS = {
    "T": "interconnect",
    "E": "external_input",
    "m": "maternal_connection",
    "h": "threshold",
    "D": "diffusion",
    "half_life": "half_li",
    "delay": "delay",
    "R": "r_strength",
}
_RANGE = re.compile(rf"\s*(?:\(\s*([^\s,()]+)\s*,\s*([^\s,()]+)\s*\)|{NOT_GIVEN})", re.IGNORECASE)


def parameter_shapes(genes: int, inputs: int) -> Shapes:
    matrices: Shapes = {"T": (genes, genes), "E": (genes, inputs)}
    return {key: matrices.get(key, (genes,)) for key in ("R", "T", "E", "m", "h", "D", "half_life")}


def read_values(section: Block, shapes: Shapes) -> dict[str, np.ndarray]:
    """Return the nominal values in $input."""
    entries = _entries(section, shapes)
    values = {key: _array(entries.get(key), shape) for key, shape in shapes.items()}
    for key in ("R", "D"):
        if (values[key] < 0).any():
            raise entries[key].error("must not be negative.")
    if (values["half_life"] <= 0).any():
        raise entries["half_life"].error("must be above 0.")
    return values


def read_free(section: Block, shapes: Shapes) -> dict[str, np.ndarray]:
    """Return which parameters $tweak marks as free."""
    entries = _entries(section, shapes)
    if "delay" in entries and _array(entries["delay"], shapes["R"]).any():
        raise entries["delay"].error("are free, but this model has no delays. Set these flags to 0.")
    flags = {key: _array(entries.get(key), shape) for key, shape in shapes.items()}
    for key, array in flags.items():
        if not np.isin(array, (0, 1)).all():
            raise entries[key].error("may hold only 1 (free) and 0 (fixed).")
    return {key: array == 1 for key, array in flags.items()}


def read_limits(section: Block, shapes: Shapes) -> tuple[dict[str, np.ndarray], float]:
    """Return the limits, and the weight of the penalty."""
    entries = _entries(section, shapes, penalty="lambda")
    penalty = entries["penalty"]
    weight = 0.0 if penalty.is_not_given() else penalty.only_line().numbers(1, penalty.name)[0]
    if weight < 0:
        raise penalty.error("must not be negative.")
    return {key: _ranges(entries.get(key), shape) for key, shape in shapes.items()}, weight


def _entries(section: Block, shapes: Shapes, **more_labels: str) -> dict[str, Block]:
    optional = ["delay", *(key for key, shape in shapes.items() if 0 in shape)]
    return section.entries(_LABELS | more_labels, optional)


def _rows(entry: Block, shape: tuple[int, ...]) -> list[Line]:
    """Return an entry's lines: one for each row of a matrix, one for a vector, none for an empty array."""
    if 0 in shape:
        return entry.rows(0)
    return entry.rows(shape[0] if len(shape) == 2 else 1)


def _array(entry: Block | None, shape: tuple[int, ...]) -> np.ndarray:
    if entry is None or (0 in shape and entry.is_not_given()):
        return np.zeros(shape)
    return np.reshape([line.numbers(shape[-1], entry.name) for line in _rows(entry, shape)], shape)


def _ranges(entry: Block | None, shape: tuple[int, ...]) -> np.ndarray:
    if entry is None or entry.is_not_given():
        return np.full((*shape, 2), (-np.inf, np.inf))
    return np.reshape([_ranges_in(line, shape[-1]) for line in _rows(entry, shape)], (*shape, 2))


def _ranges_in(line: Line, count: int) -> list[tuple[float, float]]:
    ranges, position = [], 0
    while match := _RANGE.match(line.text, position):
        low, high = map(line.as_number, match.groups()) if match[1] else (-np.inf, np.inf)
        if low > high:
            raise line.error(f"the limits {match[0].strip()} are in the wrong order. Write (low, high).")
        ranges.append((low, high))
        position = match.end()
    if position < len(line.text):
        raise line.error(f"expected (low, high) or {NOT_GIVEN}, not {line.text[position:].strip()[:40]!r}.")
    if len(ranges) != count:
        raise line.error(f"expected {count} ranges, but found {len(ranges)}.")
    return ranges
