"""Collects the warnings of a call, so that its result can return and store them.

A `Caveat` is noted here when it is made. So neither Python's filters nor its habit of showing a warning only
once can hide one from a result, and no setting of the whole process changes.
"""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

Record = dict[str, str]  # the text of each warning, in order, with its code
_records: ContextVar[tuple[Record, ...]] = ContextVar("records", default=())


@contextlib.contextmanager
def recording() -> Iterator[Record]:
    """Yield a record that collects the warnings given within the block. Enclosing records get them too."""
    record: Record = {}
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


def note(warnings: Mapping[str, str]) -> None:
    """Add warnings, given as texts with their codes, to all open records."""
    for record in _records.get():
        for text, code in warnings.items():
            record.setdefault(text, code)


def so_far() -> Record:
    """Return a copy of the outermost record: that of the user's call, or of the whole command."""
    records = _records.get()
    return dict(records[0]) if records else {}


def as_fields(record: Mapping[str, str]) -> dict[str, Any]:
    """Return the arguments of a `Result` or an `Evaluation` that hold these warnings."""
    return {"warnings": list(record), "warning_codes": list(record.values())}
