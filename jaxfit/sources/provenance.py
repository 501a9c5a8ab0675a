"""Records which files a problem is built from, and finds and compares them again for a stored run.

A user's code may open any file, so none of jaxfit's readers could list them all. Instead, an audit hook
(`sys.addaudithook`) sees every file that Python opens.
"""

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
from typing import Any, NamedTuple

from jaxfit.core import cache
from jaxfit.core.errors import InputError
from jaxfit.sources.problems import python_file

MISSING = "is missing"
_LIBRARY_FOLDER_NAMES = frozenset({"site-packages", "dist-packages", "matplotlib", ".matplotlib"})
_SYSTEM_FOLDERS = ("/proc", "/sys", "/dev", "/etc", "/usr/share", "/usr/lib")


class _OpenedFile(NamedTuple):
    name: str  # as the code gave it
    path: str  # the absolute one
    is_read_only: bool


# An audit hook cannot be removed, so there is one, which serves the last entry of each of these stacks.
_recorders: list[set[_OpenedFile]] = []
_guards: list[Callable[[Path], None]] = []  # a guard gets each file of code before it loads, and may raise


@functools.cache
def _install_hook() -> None:
    def hook(event: str, arguments: tuple) -> None:
        if _guards and event == "import" and arguments[1]:  # only a compiled extension has a file here
            _guards[-1](Path(arguments[1]))
        if event != "open" or not (_recorders or _guards):
            return
        file, _, flags = arguments
        if not isinstance(file, str | bytes | os.PathLike):  # it is a descriptor
            return
        name, is_read_only = os.fsdecode(file), not flags & (os.O_WRONLY | os.O_RDWR)
        # Only an import runs code. A source is also opened to show a line in a warning.
        opener = sys._getframe(1).f_code.co_filename if _guards else ""  # noqa: SLF001
        if is_read_only and opener.startswith("<frozen importlib"):
            _guards[-1](Path(name))
        if _recorders:
            _recorders[-1].add(_OpenedFile(name, os.path.abspath(name), is_read_only))

    sys.addaudithook(hook)


@contextlib.contextmanager
def files_read(named_files: Iterable[str]) -> Iterator[dict[str, str]]:
    """Yield a dictionary which, after the block, has the digest of each user's file that it read or imported.

    Files that the block wrote are left out. A file gets a relative name if it would move together with the
    working directory, or with one of the `named_files` of the command line.
    """
    _install_hook()
    digests: dict[str, str] = {}
    earlier_modules, opened = set(sys.modules), set[_OpenedFile]()
    _recorders.append(opened)
    try:
        yield digests
    finally:
        _recorders.pop()
    # An import may have opened only the bytecode, so the modules are asked for their sources.
    new_modules = (module for name, module in sys.modules.copy().items() if name not in earlier_modules)
    imported = filter(None, (getattr(module, "__dict__", {}).get("__file__") for module in new_modules))
    written = {file.path for file in opened if not file.is_read_only}
    paths = ({file.path for file in opened} - written) | set(map(os.path.abspath, imported))
    movable = [os.getcwd(), *(file.path for file in opened if not os.path.isabs(file.name))]
    movable += [os.path.abspath(os.path.dirname(name)) for name in named_files if not os.path.isabs(name)]
    for path in sorted(map(Path, paths)):
        if _is_users_file(path) and (digest := digest_of(path)):
            digests[os.path.relpath(path) if _is_within(path, movable) else str(path)] = digest


@contextlib.contextmanager
def only_known_code(folder: str, known_files: Iterable[str], directories: list[str]) -> Iterator[None]:
    """Within the block, no code is loaded from the `directories` but the files that a run knows.

    `folder` is that of the run, for the message.
    """
    allowed = set(map(os.path.realpath, known_files))

    def guard(file: Path) -> None:
        path = Path(os.path.abspath(file))
        if os.path.realpath(path) in allowed or not _is_within(path, directories):
            return
        if _is_library_file(path) or not path.is_file():
            return
        if path.parent.name == "__pycache__":
            raise PermissionError  # Python then reads the source, whose digest has been checked
        raise InputError(
            f"it would run {path}, which was no part of the run in {folder}. Remove that file, or name the "
            "problem in place of the folder"
        )

    _install_hook()
    _library_folders()  # its first call imports modules, which must not happen within the guard
    _guards.append(guard)
    try:
        yield
    finally:
        _guards.pop()


def _is_within(path: Path, folders: Iterable[str | Path]) -> bool:
    return any(map(path.is_relative_to, folders))


def _is_users_file(path: Path) -> bool:
    is_metadata = any(part.endswith((".egg-info", ".dist-info")) for part in path.parts)
    return not (path.suffix == ".pyc" or is_metadata or _is_library_file(path))


def _is_library_file(path: Path) -> bool:
    return _is_installed(path) or _is_within(path, _library_folders())


def _is_installed(path: Path) -> bool:
    """Whether it lies in any environment, even another one that is reached through PYTHONPATH."""
    return path.is_absolute() and not _LIBRARY_FOLDER_NAMES.isdisjoint(path.parts)


@functools.cache
def _library_folders() -> list[str | Path]:
    """Return the folders of jaxfit and its cache, of this Python and its packages, and of the system."""
    specs = (importlib.util.find_spec(name) for name in ("jaxfit", "jaxfit.models"))
    ours = [*(Path(spec.origin).parent for spec in specs if spec and spec.origin), cache.folder()]
    pythons = [sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")]
    packages = [*site.getsitepackages(), site.getusersitepackages()]
    return [*filter(None, ours), *pythons, *packages, *_SYSTEM_FOLDERS]


def digest_of(path: Path) -> str | None:
    """Return the SHA-256 digest of a file, or None if it cannot be read."""
    with contextlib.suppress(OSError):
        if path.is_file():  # reading a pipe would empty it
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def is_same_file(path: str | Path, other: str | Path) -> bool:
    try:
        return os.path.samefile(path, other)
    except OSError:
        return False


def as_stored(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content as strict JSON can hold it, in which an infinity becomes a word."""
    return json.loads(json.dumps(content), parse_constant=str)


def with_infinities(stored: dict[str, Any]) -> dict[str, Any]:
    """Undo `as_stored` for a flat dictionary."""
    words = ("Infinity", "-Infinity")
    return {name: float(value) if value in words else value for name, value in stored.items()}


def place_of(folder: str, directory: Path) -> dict[str, str]:
    """Return the working directory for a source, also as seen from the run's folder, as both may be moved."""
    run = Path(os.path.realpath(folder))
    is_on_one_drive = run.anchor == directory.anchor  # on Windows, no relative path leads to another
    from_folder = os.path.relpath(directory, run) if is_on_one_drive else str(directory)
    return {"directory": str(directory), "from_folder": from_folder}


def directory_of(folder: str, source: dict[str, Any]) -> Path:
    """Return where a run's files lie now: the first of the likely directories that has the most of them."""
    seen_from_folder = Path(os.path.realpath(Path(folder) / source["from_folder"]))
    candidates = filter(Path.is_dir, [seen_from_folder, Path(source["directory"]), Path.cwd()])
    files = source.get("files") or [python_file(source["problem"]) or source["problem"]]
    return max(candidates, key=lambda directory: sum((directory / name).exists() for name in files))


def changed_files(source: dict[str, Any], directory: Path) -> list[str]:
    """Return a clause for each file of a source that has changed or is missing."""
    changes = []
    for name, stored_digest in source.get("files", {}).items():
        # The release 0.1.0 has listed some files of libraries, whose upgrade changes no problem.
        is_relevant = name == python_file(source["problem"]) or not _is_installed(Path(name))
        if is_relevant and (digest := digest_of(directory / name)) != stored_digest:
            changes.append(f"the file {name} {'has changed' if digest else MISSING}")
    return changes
