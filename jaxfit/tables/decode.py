"""Finds a user's file, and turns its bytes into text. The library chardet recognises the encoding."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

from jaxfit.core.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_CELLS = 50_000_000  # the empty ones too, which take no room in a file

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1")
_REMEDY = "Save it as plain text, such as CSV (UTF-8)."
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
    """Return the path as it is, unless only the folder of `also_in` has such a file."""
    beside = os.path.join(_other_folder.get(), path)
    return beside if not os.path.exists(path) and os.path.exists(beside) else path


def read_text(path: str) -> str:
    path = locate(path)
    return as_text(read_bytes(path), path)


def as_text(raw: bytes, path: str) -> str:
    """Decode the content of a file, or say why it is no text. `path` names it in messages."""
    import chardet  # slow to import

    raw = raw.removesuffix(b"\x1a")  # DOS programs end a file with Ctrl-Z
    detected = chardet.detect(raw, max_bytes=MAX_BYTES, include_encodings=_ENCODINGS, prefer_superset=True)
    if detected["encoding"] is None:
        raise InputError(f"{path}: this is a binary file ({detected['mime_type']}), and not text. {_REMEDY}")
    try:
        text = raw.decode(detected["encoding"])
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: the text is damaged at byte {error.start}. {_REMEDY}") from None
    if "\0" in text:  # NumPy would drop it from the end of a name, which would then match no other
        raise InputError(f"{path}: the text holds a NUL character. {_REMEDY}")
    return text.lstrip("\ufeff")


def read_bytes(path: str) -> bytes:
    """Return the content of a file or a pipe of at most `MAX_BYTES`."""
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
    except (OSError, ValueError) as error:  # a ValueError is for a NUL in the name
        raise InputError(f"{path}: cannot read the file: {getattr(error, 'strerror', error)}.") from None
    raise InputError(f"{path}: a table may have at most {MAX_BYTES // 2**20} MB. Keep only the rows to fit.")
