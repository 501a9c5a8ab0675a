"""PROBLEM and its options, as given or as a run has stored them."""

import contextlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxfit
from jaxfit.core.errors import InputError
from jaxfit.study import sources
from jaxfit.study.problems import TABLES, make_problem

_OF_THE_MACHINE = ("cores", "device")


class Loader:
    """Builds the problem when it is called."""

    def __init__(self, problem: str, data: str | None, changes: dict[str, Any]) -> None:
        self._changes, self._directory, self.folder, self._is_strict = changes, Path(), "", False
        self.is_revised = False  # whether options change the problem of a run's folder
        self._lack = ""  # why it cannot build it
        self.say: Callable[[str], None] = lambda note: None
        self._newly_fixed: dict[str, float] = {}
        kept = {name: own for name, own in changes.items() if name not in _OF_THE_MACHINE}
        self.source: dict[str, Any] = {"problem": problem, "data": data, "changes": kept}

    @classmethod
    def of_run(
        cls, folder: str, manifest: dict, changes: dict[str, Any], advice: str, strict: bool
    ) -> "Loader":
        """If `strict`, files that have changed since the run are refused."""
        if source := manifest.get("source"):
            loader = cls(source["problem"], source["data"], _revised(source["changes"], changes))
            loader.source["files"], loader._newly_fixed = source.get("files", {}), changes.get("fix", {})
            loader._directory, loader._is_strict = sources.directory_of(folder, source), strict
        else:
            loader = cls("", None, changes)
            loader._lack = f"{folder}: its run was made from Python, so its problem has no file. {advice}"
        loader.folder, loader.is_revised = folder, bool(changes.keys() - set(_OF_THE_MACHINE))
        return loader

    def stored(self, folder: str) -> dict[str, Any]:
        return sources.as_stored(self.source) | sources.place_of(folder, self._directory.absolute())

    def __call__(self, watched: bool = False) -> Any:
        if self._lack:
            raise InputError(self._lack)
        problem, data, changes = self.source["problem"], self.source["data"], self._changes
        with contextlib.chdir(self._directory), contextlib.ExitStack() as stack:
            if changed := sources.changed_files(self.source):
                if self._is_strict:
                    from jaxfit.api.sameness import refuse

                    refuse(self.folder, changed)
                warnings.warn(f"since the run in {self.folder}, {'; '.join(changed)}", stacklevel=1)
            named = filter(None, [problem, data, *map(changes.get, TABLES), *changes.get("constraints", ())])
            self.source["files"] = stack.enter_context(sources.files_read(named)) if watched else {}
            made = make_problem(problem, data, changes)
        if made.note:
            self.say(made.note)
        return made

    def points(self, given: str | None) -> Any:
        """A run's folder stands for its best values."""
        if given is not None:
            return jaxfit.load(given) if os.path.isdir(given) else given
        if not self.folder:
            return None
        result = jaxfit.load(self.folder)
        return result.best_parameters | self._newly_fixed if result._has_point else result


def _revised(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """What is said of a parameter now replaces what the run said of it."""
    named = {*given.get("fix", ()), *given.get("bounds", ())}
    changes = stored | given
    for kind, read in (("fix", float), ("bounds", lambda pair: tuple(map(float, pair)))):
        earlier = {name: read(own) for name, own in stored.get(kind, {}).items() if name not in named}
        changes[kind] = earlier | given.get(kind, {})
    return {name: own for name, own in changes.items() if own != {}}
