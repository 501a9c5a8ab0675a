"""Where a problem came from, so that a stored run can make it again: its arguments, and the files it read."""

import contextlib
import functools
import hashlib
import importlib.util
import json
import os
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxfit.core import cache
from jaxfit.core.errors import InputError
from jaxfit.sources.problems import python_file

MISSING = "is missing"
_OF_LIBRARIES = frozenset({"site-packages", "dist-packages", "matplotlib", ".matplotlib"})  # folders
_SYSTEM = ("/proc", "/sys", "/dev", "/etc", "/usr/share", "/usr/lib")
_watchers: list[set[tuple[str, str, bool]]] = []  # as it was named, its path, and whether only to be read
_guards: list[Callable[[Path], None]] = []  # each gets a file of code before it is loaded, and may raise


@functools.cache
def _watch() -> None:
    """A user's own code may open any file, so no reader of ours could list them all."""

    def note(event: str, arguments: tuple) -> None:
        if _guards and event == "import" and arguments[1]:  # of a compiled extension
            _guards[-1](Path(arguments[1]))
        if (_watchers or _guards) and event == "open" and isinstance(arguments[0], str | bytes | os.PathLike):
            name, is_read = os.fsdecode(arguments[0]), not arguments[2] & (os.O_WRONLY | os.O_RDWR)
            # A source is also opened for a line in a warning, and that runs nothing.
            if _guards and is_read and sys._getframe(1).f_code.co_filename.startswith("<frozen importlib"):
                _guards[-1](Path(name))
            if _watchers:
                _watchers[-1].add((name, os.path.abspath(name), is_read))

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
        if _is_users(path) and (digest := digest_of(path)):
            hashes[os.path.relpath(path) if any(map(path.is_relative_to, moving)) else str(path)] = digest


@contextlib.contextmanager
def only_known_code(folder: str, known: Iterable[str], places: list[str]) -> Iterator[None]:
    """Within it, no code is loaded from below the `places` but the files that the run in `folder` knows."""
    allowed = set(map(os.path.realpath, known))

    def guard(file: Path) -> None:
        path = Path(os.path.abspath(file))
        if os.path.realpath(path) in allowed or not any(map(path.is_relative_to, places)):
            return
        if _is_of_library(path) or not path.is_file():
            return
        if path.parent.name == "__pycache__":
            raise PermissionError  # Python then reads the source, which has a hash
        raise InputError(
            f"it would run {path}, which was no part of the run in {folder}. Remove that file, or name the "
            "problem in place of the folder"
        )

    _watch()
    _not_users()  # now, as it imports
    _guards.append(guard)
    try:
        yield
    finally:
        _guards.pop()


def _is_users(path: Path) -> bool:
    is_metadata = any(part.endswith((".egg-info", ".dist-info")) for part in path.parts)
    return not (path.suffix == ".pyc" or is_metadata or _is_of_library(path))


def _is_of_library(path: Path) -> bool:
    return _is_installed(path) or any(map(path.is_relative_to, _not_users()))


def _is_installed(path: Path) -> bool:
    """Also in another environment, which this one reaches through PYTHONPATH or a `.pth` file."""
    return path.is_absolute() and not _OF_LIBRARIES.isdisjoint(path.parts)


@functools.cache
def _not_users() -> list[Any]:
    specs = (importlib.util.find_spec(name) for name in ("jaxfit", "jaxfit.models"))
    ours = [Path(spec.origin).parent for spec in specs if spec and spec.origin]
    libraries = [sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")]
    return [
        *ours,
        *libraries,
        *site.getsitepackages(),
        site.getusersitepackages(),
        *_SYSTEM,
        *filter(None, [cache.folder()]),
    ]


def digest_of(path: Path) -> str | None:
    with contextlib.suppress(OSError):
        if path.is_file():  # and no pipe
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def is_same_file(path: str | Path, other: str | Path) -> bool:
    try:
        return os.path.samefile(path, other)
    except OSError:
        return False


def as_stored(content: dict[str, Any]) -> dict[str, Any]:
    """Strict JSON has no infinity, so that becomes a word."""
    return json.loads(json.dumps(content), parse_constant=str)


def with_infinities(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: float(own) if own in ("Infinity", "-Infinity") else own for name, own in stored.items()}


def place_of(folder: str, directory: Path) -> dict[str, str]:
    """The working directory, also as seen from the run's folder, as the two may be moved together."""
    place = Path(os.path.realpath(folder))
    is_on_one_drive = place.anchor == directory.anchor  # on Windows, no relative path leads to another
    from_folder = os.path.relpath(directory, place) if is_on_one_drive else str(directory)
    return {"directory": str(directory), "from_folder": from_folder}


def directory_of(folder: str, source: dict[str, Any]) -> Path:
    """The first of the places that has the problem's files."""
    places = [
        Path(os.path.realpath(Path(folder) / source["from_folder"])),
        Path(source["directory"]),
        Path.cwd(),
    ]
    files = source.get("files") or [python_file(source["problem"]) or source["problem"]]
    places = [place for place in places if place.is_dir()]
    return max(places, key=lambda place: sum((place / name).exists() for name in files))


def changed_files(source: dict[str, Any], directory: Path) -> list[str]:
    """The release 0.1.0 has listed some files of libraries, whose upgrade changes no problem."""
    main_file = python_file(source["problem"])
    names = [name for name in source.get("files", {}) if name == main_file or not _is_installed(Path(name))]
    found = {name: digest_of(directory / name) for name in names}
    return [
        f"the file {name} {'has changed' if digest else MISSING}"
        for name, digest in found.items()
        if digest != source["files"][name]
    ]
