"""The folder in which compiled programs are kept between runs.

It holds our own entries, each a checksum followed by its content, and those that JAX writes for XLA. As they
are code that will be run, only what this user has written is trusted. No failure of the cache is an error.
"""

import contextlib
import functools
import hashlib
import math
import os
import re
import stat
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from jaxfit.core.errors import InputError
from jaxfit.core.topics import Caveat, Topic

_DIGEST_BYTES = hashlib.sha256().digest_size
_DEFAULT_MEGABYTES = 1000
# The names of our entries and of XLA's. Any other file in the folder is the user's, and is never deleted.
_ENTRY_NAME = re.compile(r"(jaxfit|search|tried)_\w*[0-9a-f]{32}(\.\w+)?|.+-[0-9a-f]{64}-cache")
_CHECK_MARKER = ".checked"  # its time is that of the last check of XLA's entries
_unpruned_bytes: dict[Path, float] = {}  # by folder: what this process has written since it last pruned


def folder() -> Path | None:
    """Return the cache's folder. None if it is switched off, cannot be written, or is open to other users."""
    chosen = os.environ.get("JAXFIT_CACHE")
    if chosen == "":
        return None
    try:
        path = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxfit"))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        path = path.resolve()
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    if not os.access(path, os.W_OK):
        return None
    if not is_private(status):
        _warn_of_shared_folder(path)
        return None
    return path


def is_owned(status: os.stat_result) -> bool:
    """Say whether a file belongs to this user. On Windows the status does not tell, and all files count."""
    return not hasattr(os, "geteuid") or status.st_uid == os.geteuid()


def is_private(status: os.stat_result) -> bool:
    """Say whether only this user may write to a folder."""
    others_may_write = hasattr(os, "geteuid") and status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return is_owned(status) and not others_may_write


@functools.cache  # once for each folder
def _warn_of_shared_folder(path: Path) -> None:
    text = (
        f"the cache {path} is not used, as others may write to it and it holds code that jaxfit runs. Set "
        "JAXFIT_CACHE to a folder of your own, or close this one with chmod go-w"
    )
    warnings.warn(Caveat(Topic.CACHE_UNUSED, text), stacklevel=1)


def read(name: str) -> bytes | None:
    """Return an entry's content. None if it is missing or damaged, or another user has put it there."""
    if directory := folder():
        with contextlib.suppress(OSError):
            path = directory / name
            stored = path.read_bytes() if is_owned(path.lstat()) else b""
            digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if hashlib.sha256(content).digest() == digest:
                # Pruning goes by the time of last access, which not every file system records by itself.
                os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
                return content
    return None


def write(name: str, content: bytes) -> None:
    """Store an entry atomically, so that other processes never see half of it. A full disk is ignored."""
    if directory := folder():
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=directory) as temporary:
            Path(temporary, name).write_bytes(hashlib.sha256(content).digest() + content)
            Path(temporary, name).replace(directory / name)
        # Pruning looks at every entry. So it follows a process's first write, and then only much writing.
        _unpruned_bytes[directory] = _unpruned_bytes.get(directory, math.inf) + len(content)
        if _unpruned_bytes[directory] > _max_bytes() / 100:
            _unpruned_bytes[directory] = 0
            prune(directory)


def remembered(name: str, make: Callable[[], bytes]) -> bytes:
    """Return the entry of this name. If there is none, call `make` and store what it returns."""
    content = read(name)
    if content is None:
        content = make()
        write(name, content)
    return content


def prune(directory: Path) -> None:
    """Delete the least recently used entries, until the rest fit into the cache's size limit."""
    bytes_left, entries = _max_bytes(), _entries(directory)
    for path in sorted(entries, key=lambda path: -max(entries[path].st_atime, entries[path].st_mtime)):
        bytes_left -= entries[path].st_size
        if bytes_left < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def remove_damaged(directory: Path, is_intact: Callable[[bytes], bool]) -> None:
    """Delete those of XLA's entries that are damaged or another user's, as JAX never replaces one.

    Only those that were written or changed since the last call are read.
    """
    with contextlib.suppress(OSError):
        marker = directory / _CHECK_MARKER
        last_check = marker.stat().st_mtime_ns if marker.exists() and is_owned(marker.lstat()) else 0
        with tempfile.TemporaryDirectory(dir=directory) as temporary:
            Path(temporary, _CHECK_MARKER).touch()  # first, so that the next check sees later changes
            for path, status in _entries(directory).items():
                if path.name.endswith("-cache") and max(status.st_mtime_ns, status.st_ctime_ns) >= last_check:
                    with contextlib.suppress(FileNotFoundError):
                        if not (is_owned(status) and is_intact(path.read_bytes())):
                            path.unlink()
            Path(temporary, _CHECK_MARKER).replace(marker)


def _entries(directory: Path) -> dict[Path, os.stat_result]:
    entries = {}
    with contextlib.suppress(OSError):
        for name in filter(_ENTRY_NAME.fullmatch, os.listdir(directory)):
            with contextlib.suppress(FileNotFoundError):  # another process has pruned it
                entries[directory / name] = (directory / name).lstat()
    return entries


def _max_bytes() -> int:
    megabytes = os.environ.get("JAXFIT_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not re.fullmatch(r"\d+(\.\d+)?", megabytes):
        raise InputError(f"JAXFIT_CACHE_MB must be a number of megabytes, such as 500, not {megabytes!r}")
    return int(float(megabytes) * 10**6)
