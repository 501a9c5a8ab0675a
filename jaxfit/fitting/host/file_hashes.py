"""Hashes of the scripts that a `Host` runs, and of the files in the folders that it copies."""

import fnmatch
import hashlib
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from jaxfit.core.errors import InputError
from jaxfit.fitting.host.inputs import is_script
from jaxfit.runtime.host.calls import Call
from jaxfit.runtime.store.folder import LOCK, PLAN

# These change while a run goes on, and no program takes them as input.
_BY_PRODUCTS = ("*.log", "slurm-*.out", "nohup.out", "__pycache__", ".git", ".DS_Store", "*.swp", "*~")


def digests(call: Call) -> dict[str, str]:
    """Return the hash of each file, under a name that does not depend on where the files lie."""
    files = {os.path.basename(path): Path(path) for path in _scripts(call)}
    for name, original in call.inputs.copies.items():
        files |= {Path(name, path.relative_to(original)).as_posix(): path for path in _files_below(original)}
    return {name: file_digest(path) for name, path in sorted(files.items())}


def local_program(call: Call) -> Path | None:
    """Return the command's program, if it lies below the working directory and is not installed there."""
    if not call.command_words:
        return None
    path = Path(call.command_words[0].filled({}))
    return path if path.is_relative_to(Path.cwd()) and not path.is_relative_to(sys.prefix) else None


def changes(stored: Mapping[str, str] | None, now: Mapping[str, str]) -> list[str]:
    """Return the differences as phrases. A run of the release 0.1.0 has no hashes, and so shows none."""
    if stored is None:
        return []
    return [
        *(f"the file {name} is new" for name in now if name not in stored),
        *(f"the file {name} is missing" for name in stored if name not in now),
        *(f"the file {name} has changed" for name in now if stored.get(name, now[name]) != now[name]),
    ]


def _scripts(call: Call) -> Iterator[str]:
    """Yield the words of the command that name the user's own scripts."""
    words = (word.filled({}) for word in call.command_words if not word.names)
    for place, word in enumerate(words):
        # An installed program may be a script too, and differs from one machine to the next.
        is_installed = place == 0 and os.path.dirname(word) in os.get_exec_path()
        if os.path.isabs(word) and os.path.isfile(word) and is_script(word) and not is_installed:
            yield word


def _files_below(folder: str) -> Iterator[Path]:
    """Yield the files below a folder, but for by-products and stored runs. As in copying, links count."""
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not _is_by_product(name) and not _is_run(parent, name)]
        paths = (Path(parent, name) for name in names if not _is_by_product(name))
        yield from filter(Path.is_file, paths)


def _is_by_product(name: str) -> bool:
    return any(fnmatch.fnmatch(name, pattern) for pattern in _BY_PRODUCTS)


def _is_run(parent: str, name: str) -> bool:
    return Path(parent, name, PLAN).exists() or Path(parent, name, LOCK).exists()


def file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"files: {path} cannot be read ({error.strerror})") from None
