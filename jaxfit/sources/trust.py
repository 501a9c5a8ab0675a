"""Decides whether the Python file that a run's folder names may be run without asking.

A hash in the folder proves nothing, as it comes with the folder. So jaxfit keeps a list, among the user's own
files, of the code that the user has named. An entry stands for the contents of all files of one problem, and
not for their place, so that a project can be moved and copied.
"""

import contextlib
import hashlib
import json
import os
import shlex
from pathlib import Path
from typing import Any

from jaxfit.core.cache import is_owned, is_private
from jaxfit.core.errors import InputError
from jaxfit.sources.problems import python_file

# This key of a run's source tells whether its code went on the list of the user who made the run.
LISTED = "is_listed"


class ForeignCode(InputError):
    """A folder names a Python file that this user has never named."""


def remember(source: dict[str, Any]) -> bool:
    """Put the code of a source on the list. Return False if the list cannot be written."""
    with contextlib.suppress(OSError, RuntimeError):
        entry = _entry(source)
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        entry.touch()
    return _is_remembered(source)


def require_trusted(folder: str, source: dict[str, Any], directory: Path, resumes: bool) -> None:
    """Raise unless the run's code may be run. The caller has compared its digests with the files."""
    name = python_file(source["problem"])
    if name is None or _is_remembered(source):
        return
    file = Path(os.path.normpath(directory / name))
    if not file.is_file():
        raise InputError(f"{folder}: the file {name} of its problem is missing")
    if not source.get(LISTED) and _seems_users_own(folder, source, directory, resumes):
        return
    shown = str(file.relative_to(Path.cwd())) if file.is_relative_to(Path.cwd()) else str(file)
    raise ForeignCode(
        f"{folder} makes its problem by running {shown}, which you have not named on this machine. If you "
        f"trust that file and what it imports, run: {shlex.join(['jaxfit', 'trust', folder, shown])}"
    )


def _seems_users_own(folder: str, source: dict[str, Any], directory: Path, resumes: bool) -> bool:
    """Say whether a run that is on no list may be taken for the user's own.

    Such a run was made by the release 0.1.0, or without a home folder. Its files must belong to this user,
    and lie where the run was made. `resume` also accepts a run that was moved, as the manual of that release
    promises, unless the code lies within the run's folder.
    """
    file = Path(os.path.abspath(directory / str(python_file(source["problem"]))))
    files = [file, *(directory / name for name in source.get("files", ()))]
    if not all(is_owned(path.stat()) for path in files if path.suffix == ".py" and path.exists()):
        return False
    seen_from_folder = os.path.realpath(Path(folder, source["from_folder"]))
    # A link such as /proc/self/cwd would let a stranger's folder claim a place without knowing it.
    if str(directory) == seen_from_folder == source["directory"] and file.resolve() == file:
        return True
    return resumes and not file.resolve().is_relative_to(os.path.realpath(folder))


def _entry(source: dict[str, Any]) -> Path:
    """Return the place of a source on the list, which is a folder of empty files named by digests."""
    state = os.environ.get("XDG_STATE_HOME", "")
    home = Path(state) if os.path.isabs(state) else Path.home() / ".local" / "state"
    identity = json.dumps([source["problem"], source.get("files", {})], sort_keys=True)
    return home / "jaxfit" / "named" / hashlib.sha256(identity.encode()).hexdigest()


def _is_remembered(source: dict[str, Any]) -> bool:
    """Say whether the source is on the list, in an entry that nobody else could have written."""
    try:
        entry = _entry(source)
        return is_owned(entry.stat()) and is_private(entry.parent.stat())
    except (OSError, RuntimeError):
        return False
