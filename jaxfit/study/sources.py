"""Where a problem came from, so that a stored run can make it again: its arguments, and the files it read."""

import contextlib
import functools
import hashlib
import json
import os
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxfit.core import cache

_SYSTEM = ("/proc", "/sys", "/dev", "/etc", "/usr/share", "/usr/lib")
_watchers: list[set[tuple[str, str, bool]]] = []  # as it was named, its path, and whether only to be read


@functools.cache
def _watch() -> None:
    """A user's own code may open any file, so no reader of ours could list them all."""

    def note(event: str, arguments: tuple) -> None:
        if _watchers and event == "open" and isinstance(arguments[0], str | bytes | os.PathLike):
            is_read = not arguments[2] & (os.O_WRONLY | os.O_RDWR)
            _watchers[-1].add(
                (os.fsdecode(arguments[0]), os.path.abspath(os.fsdecode(arguments[0])), is_read)
            )

    sys.addaudithook(note)


@contextlib.contextmanager
def files_read(named: Iterable[str]) -> Iterator[dict[str, str]]:
    """Afterwards it holds a hash of each file of the user's that was read or imported, and not written.

    A file has a relative name if it would move with the working directory, or with one of those `named`.
    """
    _watch()
    hashes: dict[str, str] = {}
    modules, opened = set(sys.modules), set[tuple[str, str, bool]]()
    _watchers.append(opened)
    try:
        yield hashes
    finally:
        _watchers.pop()
    new = (module for name, module in sys.modules.copy().items() if name not in modules)
    imported = filter(None, (getattr(module, "__dict__", {}).get("__file__") for module in new))
    written = {path for _, path, is_read in opened if not is_read}
    paths = {path for _, path, _ in opened} - written | set(map(os.path.abspath, imported))
    moving = [os.getcwd(), *(path for name, path, _ in opened if not os.path.isabs(name))]
    moving += [os.path.abspath(os.path.dirname(name)) for name in named if not os.path.isabs(name)]
    for path in sorted(map(Path, paths)):
        if _is_users(path) and (digest := _digest(path)):
            hashes[os.path.relpath(path) if any(map(path.is_relative_to, moving)) else str(path)] = digest


def _is_users(path: Path) -> bool:
    return not (
        path.suffix == ".pyc"
        or any(part.endswith((".egg-info", ".dist-info")) for part in path.parts)
        or any(map(path.is_relative_to, _not_users()))
    )


@functools.cache
def _not_users() -> list[Any]:
    ours = [
        Path(str(sys.modules[name].__file__)).parent
        for name in ("jaxfit", "jaxfit.models")
        if name in sys.modules
    ]
    libraries = [sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")]
    return [
        *ours,
        *libraries,
        *site.getsitepackages(),
        site.getusersitepackages(),
        *_SYSTEM,
        *filter(None, [cache.folder()]),
    ]


def _digest(path: Path) -> str | None:
    with contextlib.suppress(OSError):
        if path.is_file():  # and no pipe
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def as_stored(content: dict[str, Any]) -> dict[str, Any]:
    """Strict JSON has no infinity, so that becomes a word."""
    return json.loads(json.dumps(content), parse_constant=str)


def with_infinities(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: float(own) if own in ("Infinity", "-Infinity") else own for name, own in stored.items()}


def place_of(folder: str, directory: Path) -> dict[str, str]:
    """The working directory, also as seen from the run's folder, as the two may be moved together."""
    return {"directory": str(directory), "from_folder": os.path.relpath(directory, os.path.realpath(folder))}


def directory_of(folder: str, source: dict[str, Any]) -> Path:
    """The first of the places that has the problem's files."""
    places = [
        Path(os.path.realpath(Path(folder) / source["from_folder"])),
        Path(source["directory"]),
        Path.cwd(),
    ]
    files = source.get("files") or [source["problem"].partition(":")[0]]
    places = [place for place in places if place.is_dir()]
    return max(places, key=lambda place: sum((place / name).exists() for name in files))


def changed_files(source: dict[str, Any]) -> list[str]:
    found = {name: _digest(Path(name)) for name in source.get("files", {})}
    return [
        f"the file {name} {'has changed' if digest else 'is missing'}"
        for name, digest in found.items()
        if digest != source["files"][name]
    ]
