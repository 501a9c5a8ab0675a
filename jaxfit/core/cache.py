"""The folder in which compiled programs are kept between runs."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

_DIGEST = hashlib.sha256().digest_size


def folder() -> Path | None:
    """None where the user has switched the cache off, or it cannot be written."""
    chosen = os.environ.get("JAXFIT_CACHE")
    if chosen == "":
        return None
    try:
        path = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxfit"))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return path if os.access(path, os.W_OK) else None


def read(name: str) -> bytes | None:
    """None if there is no such entry, or it is damaged."""
    place = folder()
    with contextlib.suppress(OSError):
        stored = (place / name).read_bytes() if place else b""
        if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
            return stored[_DIGEST:]
    return None


def write(name: str, content: bytes) -> None:
    """Others never see half an entry, and a full disk does no harm."""
    if place := folder():
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=place) as private:
            Path(private, name).write_bytes(hashlib.sha256(content).digest() + content)
            Path(private, name).replace(place / name)


def remembered(name: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gave under this name before, or gives now."""
    content = read(name)
    if content is None:
        write(name, content := make())
    return content
