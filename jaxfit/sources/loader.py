"""PROBLEM and its options, as given or as a run has stored them."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import jaxfit
from jaxfit.core.errors import InputError
from jaxfit.core.result import Result, set_origin
from jaxfit.sources import provenance, trust
from jaxfit.sources.problems import TABLES, is_host, make_problem, python_file

if TYPE_CHECKING:
    from jaxfit.fitting.host.problem import Host

_OF_THE_MACHINE = ("cores", "device")


class ChangedProblem(InputError):
    """A file of a run's problem has changed since the run."""


class Loader:
    """Builds the problem when it is called."""

    def __init__(self, problem: str, data: str | None, changes: dict[str, Any]) -> None:
        self._changes, self._directory, self.folder = changes, Path(), ""
        self.is_revised = False  # whether options change the problem of a run's folder
        self._lack = ""  # why it cannot build it
        self._advice, self._resumes = "", False
        self._manifest: dict[str, Any] = {}  # of the run that names the problem, if the user does not
        self.say: Callable[[str], None] = lambda note: None
        self._newly_fixed: dict[str, float] = {}
        kept = {name: own for name, own in changes.items() if name not in _OF_THE_MACHINE}
        self.source: dict[str, Any] = {"problem": problem, "data": data, "changes": kept}

    @classmethod
    def of_run(
        cls, folder: str, manifest: dict, changes: dict[str, Any], advice: str, resumes: bool = False
    ) -> "Loader":
        """It refuses files that have changed since the run, and code that the user has never named.

        Args:
            advice: How the user names the problem instead.
        """
        if source := manifest.get("source"):
            loader = cls(source["problem"], source["data"], _revised(source["changes"], changes))
            # A new plan from this source must not pass for the user's own by its place.
            loader.source |= {"files": source.get("files", {}), trust.LISTED: True}
            loader._manifest, loader._newly_fixed = manifest, changes.get("fix", {})
            loader._directory = provenance.directory_of(folder, source)
        else:
            loader = cls("", None, changes)
            loader._lack = f"{folder}: its run was made from Python, so its problem has no file. {advice}"
        loader.folder, loader.is_revised = folder, bool(changes.keys() - set(_OF_THE_MACHINE))
        loader._advice, loader._resumes = advice, resumes
        return loader

    def stored(self, folder: str) -> dict[str, Any]:
        """Before the problem has been made, only its Python file is known of its files."""
        source = self.source if "files" in self.source else self.source | {"files": self._python_digest()}
        return provenance.as_stored(source) | provenance.place_of(folder, self._directory.absolute())

    def __call__(self, watched: bool = False) -> Any:
        """If `watched`, its `source` then has the files that were read, and they count as named."""
        if self._lack:
            raise InputError(self._lack)
        if self._manifest:
            self._require_unchanged()
            trust.require_own(self.folder, self._manifest["source"], self._directory, self._resumes)
        problem, data, changes = self.source["problem"], self.source["data"], self._changes
        with _working_in(self._directory), contextlib.ExitStack() as stack:
            named = filter(None, [problem, data, *map(changes.get, TABLES), *changes.get("constraints", ())])
            files = stack.enter_context(provenance.files_read(named)) if watched else {}
            python_digest = self._python_digest()
            with self._importing_no_other_code():
                made = make_problem(problem, data, changes)
            if watched and is_host(made):
                cast("Host", made)._read_files()  # HANDOVER
        self.source["files"] = python_digest | files
        if watched and python_digest:
            self.source[trust.LISTED] = trust.remember(self.source)
        if made.note:
            self.say(made.note)
        return made

    def result_in(self, folder: str, problem: Any) -> Result:
        """The run in a folder, with the problem that the last call has made."""
        result = jaxfit.load(folder, problem)
        return set_origin(result, result.origin._replace(source=self.stored(folder)))

    def has_read(self, file: str) -> bool:
        """Whether the last call, which must have been watched, has read that file."""
        return any(provenance.is_same_file(self._directory / name, file) for name in self.source["files"])

    def trust(self, file: str) -> list[str]:
        """Count the run's code as named, if `file` is its Python file. Returns the names of all its files."""
        if self._lack:
            raise InputError(self._lack)
        source = self._manifest["source"]
        if (name := python_file(source["problem"])) is None:
            raise InputError(f"{self.folder} runs no Python file, so it needs no trust")
        self._advice = "Name the problem in place of the folder"
        self._require_unchanged()
        if not provenance.is_same_file(self._directory / name, file):
            raise InputError(f"{self.folder} runs {self._directory / name}, and not {file}")
        if not trust.remember(source):
            raise InputError(
                "the list of trusted code cannot be kept. Set XDG_STATE_HOME to a folder that only you may "
                "write to"
            )
        return list(source.get("files") or [name])

    def _python_digest(self) -> dict[str, str]:
        name = python_file(self.source["problem"])
        digest = name and provenance.digest_of(self._directory.absolute() / name)
        return {os.path.normpath(name): digest} if name and digest else {}

    def _require_unchanged(self) -> None:
        changes = provenance.changed_files(self._manifest["source"], self._directory)
        if changes and self._resumes:
            from jaxfit.fitting.fingerprint import refuse

            refuse(self.folder, changes)
        if changes:
            are_missing = all(change.endswith(provenance.MISSING) for change in changes)
            raise (InputError if are_missing else ChangedProblem)(
                f"since the run in {self.folder}, {'; '.join(changes)}. Undo that, or fit again with --start "
                f"{self.folder}. To use the files as they are, {self._advice[0].lower()}{self._advice[1:]}"
            )

    @contextlib.contextmanager
    def _importing_no_other_code(self) -> Iterator[None]:
        """A module that was put beside a run's Python file would be imported in place of a library."""
        source = self._manifest.get("source", {})
        name = python_file(self.source["problem"])
        if not (name and ("result" in self._manifest or source.get(trust.LISTED))):
            yield
            return
        place = str(Path(name).resolve().parent)
        was_searched = place in sys.path
        with provenance.only_known_code(self.folder, [name, *source.get("files", ())], [place, os.getcwd()]):
            yield
        if not was_searched and place in sys.path:
            sys.path.remove(place)
            sys.path.append(place)

    def points(self, given: str | None) -> Any:
        """A run's folder stands for its best values."""
        if given is not None:
            return jaxfit.load(given) if os.path.isdir(given) else given
        if not self.folder:
            return None
        result = jaxfit.load(self.folder)
        return result.best_parameters | self._newly_fixed if result.has_point else result


@contextlib.contextmanager
def _working_in(directory: Path) -> Iterator[None]:
    """An interactive Python imports from its working directory, and must not do so from a run's."""
    pinned = {entry: os.path.join(os.getcwd(), entry) for entry in sys.path if not os.path.isabs(entry)}
    relative = {place: entry for entry, place in pinned.items()}
    sys.path[:] = [pinned.get(entry, entry) for entry in sys.path]
    try:
        with contextlib.chdir(directory):
            yield
    finally:
        sys.path[:] = [relative.get(entry, entry) for entry in sys.path]


def _revised(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """What is said of a parameter now replaces what the run said of it."""
    named = {*given.get("fix", ()), *given.get("bounds", ())}
    changes = stored | given
    for kind, read in (("fix", float), ("bounds", lambda pair: tuple(map(float, pair)))):
        earlier = {name: read(own) for name, own in stored.get(kind, {}).items() if name not in named}
        changes[kind] = earlier | given.get(kind, {})
    return {name: own for name, own in changes.items() if own != {}}
