"""The files of a run's folder. Each is replaced atomically, so a reader never meets half of one."""

import contextlib
import json
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxfit.core.errors import InputError
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.store.archive import (
    Archive,
    Format,
    NewerFormat,
    check_manifest,
    read_archive,
    replacing,
    write_archive,
)
from jaxfit.tables.write import encoded_table

FORMAT = Format("jaxfit run", 1)
PLAN, CHECKPOINT, PREVIOUS, BEST, HISTORY = (
    "run.json checkpoint.npz previous.npz best.tsv history.tsv".split()
)
LOCK = ".lock"
_LAST_WORDS = 3  # seconds for which the ranks of a job that was killed may linger


class Folder:
    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"a run's folder must be given as a path, not {path!r}")
        self.name, self.path = os.fsdecode(path), Path(os.fsdecode(path)).absolute()
        self._is_sound = False  # the checkpoint: only then may it take the place of the previous one

    @property
    def has_checkpoint(self) -> bool:
        return (self.path / CHECKPOINT).exists() or (self.path / PREVIOUS).exists()

    def read(self) -> Archive:
        """The last checkpoint that is whole. Before the first, only the plan."""
        if not self.has_checkpoint:
            return Archive(self._plan(), {})
        try:
            archive = read_archive(self.path / CHECKPOINT, FORMAT)
        except InputError as error:
            if isinstance(error, NewerFormat) or not (self.path / PREVIOUS).exists():
                raise
            archive = read_archive(self.path / PREVIOUS, FORMAT)
            text = f"{self.name}: {CHECKPOINT} is damaged, so the one before it is used"
            warnings.warn(Caveat(Topic.CHECKPOINT_DAMAGED, text), stacklevel=2)
        else:
            self._is_sound = True
        return archive

    def _plan(self) -> dict[str, Any]:
        path = self.path / PLAN
        if not path.is_file():
            raise InputError(
                f"{self.name}: {'it holds no run' if self.path.is_dir() else 'there is no such folder'}"
            )
        try:
            plan = json.loads(path.read_bytes())
        except (OSError, ValueError):
            plan = None
        check_manifest(path, FORMAT, plan)
        if "result" in plan:
            raise InputError(f"{self.name}: its {CHECKPOINT} is missing")
        return plan

    def require_unused(self) -> None:
        """A plan alone does not count, as nothing is lost with it."""
        if self.has_checkpoint:
            raise InputError(
                f"{self.name} holds a run. Go on with `jaxfit resume` or resume=True, or name another folder"
            )
        names = [PLAN, BEST, HISTORY]
        with contextlib.suppress(InputError):
            self._plan()
            names.remove(PLAN)
        for name in filter(lambda name: os.path.lexists(self.path / name), names):
            raise InputError(
                f"{self.name} holds a file {name}, which the run would replace; name another folder"
            )

    def require_no_links(self, *names: str) -> None:
        for name in names:
            if os.path.islink(self.path / name):
                raise InputError(
                    f"{os.path.join(self.name, name)} is a link, and jaxfit writes through none in a run's "
                    "folder. Remove it, or put a copy of its file in its place"
                )

    @contextlib.contextmanager
    def writable(self) -> Iterator[None]:
        """It is made if need be, and goes again if it stays empty."""
        is_new = not self.path.exists()
        self.require_no_links(PLAN, CHECKPOINT, PREVIOUS, BEST, HISTORY, LOCK)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = (self.path / LOCK).open("a")
        except OSError as error:
            raise InputError(f"{self.name}: no run can be stored there ({error.strerror})") from None
        with lock:
            self._lock(lock)
            for name in (PLAN, CHECKPOINT, PREVIOUS, BEST, HISTORY):
                for leftover in self.path.glob(f".{name}.*.tmp"):
                    leftover.unlink()
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    if not self.has_checkpoint and not (self.path / PLAN).exists():
                        if not (self.path / LOCK).stat().st_size:  # else it is the user's
                            (self.path / LOCK).unlink()
                        if is_new:
                            self.path.rmdir()

    @contextlib.contextmanager
    def planning(self, plan: dict[str, Any]) -> Iterator[None]:
        """Leave a plan in a folder that is unused, and take it away again after bad input."""
        is_new, is_ours = not self.path.exists(), False
        # The run itself will say what is wrong.
        with contextlib.suppress(InputError, OSError), self.writable():
            self.require_unused()
            self.write_plan(plan)
            is_ours = True
        try:
            yield
        except InputError:
            if is_ours and not self.has_checkpoint:
                with contextlib.suppress(InputError, OSError):
                    with self.writable():
                        (self.path / PLAN).unlink(missing_ok=True)
                    if is_new:
                        self.path.rmdir()
            raise

    def _lock(self, file: Any) -> None:
        deadline = time.monotonic() + _LAST_WORDS
        while True:
            try:
                import fcntl

                return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise InputError(f"{self.name}: another process is writing its run there") from None
                time.sleep(0.05)
            except (ImportError, OSError):  # not every system has locks
                return None

    def write_plan(self, manifest: dict[str, Any]) -> None:
        content = {"format": FORMAT.name, "version": FORMAT.version} | manifest
        self.write_text(PLAN, json.dumps(content, indent=1, allow_nan=False) + "\n")

    def write_text(self, name: str, text: str) -> None:
        with replacing(self.path / name) as file:
            file.write(encoded_table(text) if name.endswith(".tsv") else text.encode(errors="replace"))

    def write_checkpoint(self, archive: Archive) -> None:
        if self._is_sound:
            with contextlib.suppress(OSError):  # not every system has links
                link = self.path / f".{PREVIOUS}.link.tmp"
                link.unlink(missing_ok=True)
                os.link(self.path / CHECKPOINT, link)
                link.replace(self.path / PREVIOUS)
                link.unlink(missing_ok=True)  # it stays where both were one file already
        write_archive(self.path / CHECKPOINT, FORMAT, archive)
        self._is_sound = True
