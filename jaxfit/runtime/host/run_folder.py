"""The folder of one run on the host: where its evaluations work, and what is kept of them."""

import collections
import contextlib
import inspect
import os
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from typing import BinaryIO

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.host.worker_process import JobResult, remove

KEEP = ("failed", "all", "none")
_MAX_KEPT = 10  # for each kind of failure
_MAX_BYTES = 50 * 2**20  # of the files of a failed evaluation
_END_OF_OUTPUT = 2**19  # bytes that are kept at each end of a long output

Output = tuple[BinaryIO, ...]  # the files that hold an evaluation's standard output and standard error


class RunFolder:
    """The folder of a pool. It is new, so nothing of the user's is in it, and is removed if it stays empty.

    Args:
        within: The folder in which it is made, or None for the temporary one.
        keep: Which evaluations' folders stay: one of `KEEP`.

    Attributes:
        scratch: The subfolder that holds the folders of the evaluations that are under way.
    """

    def __init__(self, within: str | None, keep: str) -> None:
        self.keep, self._failures = keep, collections.Counter[Failure]()
        try:
            if within is not None:
                os.makedirs(within, exist_ok=True)
            name = time.strftime("jaxfit-%Y%m%d-%H%M%S-")
            self.path = Path(tempfile.mkdtemp(prefix=name, dir=within)).absolute()
            self.scratch = self.path / "running"
            self.scratch.mkdir()
        except OSError as error:
            raise InputError(
                f"{within or tempfile.gettempdir()}: no folder can be made there ({error.strerror})"
            ) from None

    def close(self) -> None:
        remove(str(self.scratch))
        with contextlib.suppress(OSError):
            self.path.rmdir()

    def keep_or_remove(self, folder: str, values: str, result: JobResult, output: Output) -> None:
        """Deal with the folder of an evaluation that has ended, and warn of the first failure of each kind.

        Args:
            values: The evaluation's parameters as JSON.
        """
        self._failures[result.failure] += 1
        count, where = self._failures[result.failure], ""
        if self.keep == "all" or (self.keep == "failed" and count <= _MAX_KEPT):
            kept = self.path / f"{'failed' if result.failure else 'done'}-{os.path.basename(folder)}"
            try:
                self._keep(Path(folder), kept, values, result, output)
                where = f" Its values and output are in {kept}"
            except OSError as error:
                where = f" Its folder could not be kept ({error.strerror})."
        remove(folder)
        if result.failure and count == 1:
            text = f"an evaluation failed: {result.cause.rstrip('.')}.{where}"
            warnings.warn(Caveat(Topic.EVALUATION_FAILED, text), stacklevel=_users_level())

    def _keep(self, folder: Path, kept: Path, values: str, result: JobResult, output: Output) -> None:
        """Move the folder to `kept`, and add files with the values, the outcome and the output."""
        if folder.is_dir() and not folder.is_symlink():
            folder.rename(kept)
        kept.mkdir(exist_ok=True)
        lines = [result.cause or f"the value is {result.value!r}"]
        if self.keep != "all":
            lines += [f"{name} was too large to keep" for name in _thin_out(kept)]
        notes = {"values.json": values, "cause.txt" if result.failure else "value.txt": "\n".join(lines)}
        contents = {name: f"{text}\n".encode(errors="replace") for name, text in notes.items()}
        contents |= zip(("stdout.txt", "stderr.txt"), map(_both_ends, output), strict=True)
        for name, content in contents.items():
            # The program may have written a file of that name itself.
            while os.path.lexists(kept / name) and not _holds(kept / name, content):
                name = f"jaxfit-{name}"
            if not os.path.lexists(kept / name):
                (kept / name).write_bytes(content)


def _users_level() -> int:
    """Return the `stacklevel` of the first caller outside jaxfit."""
    package = f"{Path(__file__).parents[2]}{os.sep}"
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return next((level for level, file in enumerate(files) if not file.startswith(package)), 1)


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


def _thin_out(folder: Path) -> list[str]:
    """Delete the largest files until the rest is small enough, and name them."""
    paths = [Path(parent, name) for parent, _, names in os.walk(folder) for name in names]
    total, deleted = 0, []
    for size, path in sorted((path.lstat().st_size, path) for path in paths):
        total += size
        if total > _MAX_BYTES:
            path.unlink()
            deleted.append(str(path.relative_to(folder)))
    return deleted


def _both_ends(file: BinaryIO) -> bytes:
    """Return the file's content, without the middle if it is long."""
    descriptor = file.fileno()
    size = os.fstat(descriptor).st_size
    if size <= 2 * _END_OF_OUTPUT:
        return os.pread(descriptor, size, 0)
    gap = f"\n[{size - 2 * _END_OF_OUTPUT} bytes are left out]\n".encode()
    head, tail = (os.pread(descriptor, _END_OF_OUTPUT, offset) for offset in (0, size - _END_OF_OUTPUT))
    return head + gap + tail
