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
PLAN = "run.json"  # the manifest for people to read. Before the first checkpoint, only how the run was called
CHECKPOINT, PREVIOUS = "checkpoint.npz", "previous.npz"
BEST, HISTORY = "best.tsv", "history.tsv"
LOCK = ".lock"
_FILES = PLAN, CHECKPOINT, PREVIOUS, BEST, HISTORY
_LOCK_TIMEOUT = 3  # seconds, as the ranks of a job that was killed may hold the lock a little longer


class Folder:
    """The folder of a stored run, which need not exist yet.

    Attributes:
        name: The path as the user gave it, for messages.
        path: The absolute path.
    """

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"a run's folder must be given as a path, not {path!r}")
        self.name, self.path = os.fsdecode(path), Path(os.fsdecode(path)).absolute()
        # Only a checkpoint that is known to be whole may later take the place of the previous one.
        self._is_checkpoint_whole = False

    @property
    def has_checkpoint(self) -> bool:
        return (self.path / CHECKPOINT).exists() or (self.path / PREVIOUS).exists()

    def read(self) -> Archive:
        """Return the last checkpoint that is whole. Before the first, it is the plan without any arrays."""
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
            self._is_checkpoint_whole = True
        return archive

    def _plan(self) -> dict[str, Any]:
        path = self.path / PLAN
        if not path.is_file():
            cause = "it holds no run" if self.path.is_dir() else "there is no such folder"
            raise InputError(f"{self.name}: {cause}")
        try:
            plan = json.loads(path.read_bytes())
        except (OSError, ValueError):
            plan = None
        check_manifest(path, FORMAT, plan)
        if "result" in plan:
            raise InputError(f"{self.name}: its {CHECKPOINT} is missing")
        return plan

    def require_unused(self) -> None:
        """Raise if a new run would replace anything. A plan alone does not count, as it holds no work."""
        if self.has_checkpoint:
            raise InputError(
                f"{self.name} holds a run. Go on with `jaxfit resume` or resume=True, or name another folder"
            )
        names = [PLAN, BEST, HISTORY]
        with contextlib.suppress(InputError):  # it is raised unless the file is a plan of ours
            self._plan()
            names.remove(PLAN)
        if in_the_way := [name for name in names if os.path.lexists(self.path / name)]:
            raise InputError(
                f"{self.name} holds a file {in_the_way[0]}, which the run would replace; name another folder"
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
        """Make the folder if need be, and lock it within the block. A new one that stays empty is removed."""
        is_new = not self.path.exists()
        self.require_no_links(*_FILES, LOCK)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = (self.path / LOCK).open("a")
        except OSError as error:
            raise InputError(f"{self.name}: no run can be stored there ({error.strerror})") from None
        with lock:
            self._lock(lock)
            for name in _FILES:  # a run that was killed may have left half a file
                for leftover in self.path.glob(f".{name}.*.tmp"):
                    leftover.unlink()
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    if not self.has_checkpoint and not (self.path / PLAN).exists():
                        if not (self.path / LOCK).stat().st_size:  # one with content is the user's
                            (self.path / LOCK).unlink()
                        if is_new:
                            self.path.rmdir()

    @contextlib.contextmanager
    def planning(self, plan: dict[str, Any]) -> Iterator[None]:
        """Write a plan into an unused folder, so that a run that is killed early can still be resumed.

        If the block raises an `InputError` before there is a checkpoint, the plan is taken away again.
        """
        is_new, has_planned = not self.path.exists(), False
        # The run itself will say what is wrong.
        with contextlib.suppress(InputError, OSError), self.writable():
            self.require_unused()
            self.write_plan(plan)
            has_planned = True
        try:
            yield
        except InputError:
            if has_planned and not self.has_checkpoint:
                with contextlib.suppress(InputError, OSError):
                    with self.writable():
                        (self.path / PLAN).unlink(missing_ok=True)
                    if is_new:
                        self.path.rmdir()
            raise

    def _lock(self, file: Any) -> None:
        """Lock the open file until it is closed, or raise if another process holds it."""
        deadline = time.monotonic() + _LOCK_TIMEOUT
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
        """Keep the present checkpoint as the previous one, by a hard link, and then replace it."""
        if self._is_checkpoint_whole:
            with contextlib.suppress(OSError):  # not every system has links
                link = self.path / f".{PREVIOUS}.link.tmp"
                link.unlink(missing_ok=True)
                os.link(self.path / CHECKPOINT, link)
                link.replace(self.path / PREVIOUS)
                link.unlink(missing_ok=True)  # it stays where both were one file already
        write_archive(self.path / CHECKPOINT, FORMAT, archive)
        self._is_checkpoint_whole = True
