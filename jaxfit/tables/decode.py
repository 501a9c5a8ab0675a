"""From a file's name to its text, whichever encoding it was saved in."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from contextvars import ContextVar

from jaxfit.core.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_CELLS = 50_000_000  # the empty ones too, which take no room in a file

_SIGNATURES = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a compressed file",
    b"%PDF-": "a PDF document",
}
# UTF-32 comes first, because its mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_FIX = "Save the table as CSV (UTF-8)."
_other_folder: ContextVar[str] = ContextVar("other_folder", default="")


@contextlib.contextmanager
def also_in(folder: os.PathLike[str]) -> Iterator[None]:
    """Look in `folder` for files that the working directory lacks."""
    token = _other_folder.set(os.fspath(folder))
    try:
        yield
    finally:
        _other_folder.reset(token)


def too_many_cells(source: str) -> InputError:
    return InputError(f"{source}: a table may have at most {MAX_CELLS:,} cells. Keep only the rows to fit.")


def locate(path: str) -> str:
    beside = os.path.join(_other_folder.get(), path)
    return beside if not os.path.exists(path) and os.path.exists(beside) else path


def read_text(path: str) -> str:
    path = locate(path)
    return as_text(read_bytes(path), path)


def as_text(raw: bytes, path: str) -> str:
    for signature, kind in _SIGNATURES.items():
        if raw.startswith(signature):
            raise InputError(f"{path}: this is {kind}, not a text table. {_FIX}")
    encoding = _evident_encoding(raw)
    text: str | None
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path}: the {encoding} text is damaged at byte {error.start}. {_FIX}"
            ) from None
        text = None if _CONTROL.search(raw) else raw.decode("cp1252", errors="replace")
    if text is None or "\0" in text:
        raise InputError(f"{path}: this is a binary file, not a text table. {_FIX}")
    return text.lstrip("\ufeff").removesuffix("\x1a")  # DOS programs end a file with Ctrl-Z


def read_bytes(path: str) -> bytes:
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder. Name the table's file in it.")
    try:
        with open(path, "rb") as file:
            # A pipe has no size, so the read is limited too.
            if os.fstat(file.fileno()).st_size <= MAX_BYTES:
                raw = file.read(MAX_BYTES + 1)
                if len(raw) <= MAX_BYTES:
                    return raw
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read the file: {getattr(error, 'strerror', error)}.") from None
    raise InputError(f"{path}: a table may have at most {MAX_BYTES // 2**20} MB. Keep only the rows to fit.")


def _evident_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every second byte of Latin text is zero.
    even, odd = raw[0:400:2], raw[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.8 * len(high) and 0 not in low:
            return encoding
    return None
