"""One run of the race, by jaxfit or by a peer."""

import contextlib
import json
import math
import os
import select
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.common import harness
from benchmarks.peers import environment
from benchmarks.peers.environment import COMPILED_MODELS

JAXFIT = "jaxfit"
PEER_LABELS = {"fides": "multistart fides", "expert": "expert's fides", "ess": "eSS", "sacess": "saCeSS"}
MAX_IMPORT_SECONDS = 1800
PEER_LOG = COMPILED_MODELS / "race.log"


class RunSpec(NamedTuple):
    """What is to be run. Two runs are comparable if they differ only in `side` and `seed`.

    The names of these fields and of `RunOutcome`'s are the keys of the saved runs.
    """

    problem: str
    target: float
    limit: float  # seconds: of jaxfit's whole command, and of a peer's search alone
    cores: int
    side: str  # `JAXFIT`, or a key of `PEER_LABELS`
    seed: int


class RunOutcome(NamedTuple):
    best: float  # the lowest value
    search: float  # seconds, without `setup`
    setup: float  # seconds to start the process, read the problem and compile it, with nothing cached


def run_jaxfit(spec: RunSpec, path: Path, keep_cache: bool) -> RunOutcome:
    """The command as a user gives it, with an empty cache unless `keep_cache` is set."""
    options = "--target", spec.target, "--time-limit", spec.limit, "--seed", spec.seed
    with tempfile.TemporaryDirectory() as empty_cache:
        variables = {} if keep_cache else {"JAXFIT_CACHE": empty_cache}
        timeout = spec.limit + MAX_IMPORT_SECONDS
        result = harness.run_jaxfit("fit", path, *options, timeout=timeout, variables=variables)
    best, search = result["best_value"], result["seconds"] - result["compile_seconds"]
    return RunOutcome(math.inf if best is None else best, search, setup=result["command_seconds"] - search)


def run_peer(spec: RunSpec, path: Path) -> RunOutcome | None:
    """The peer reports each improvement, and is ended at the very evaluation that meets the target.

    Returns None if the side is `expert`, and would be the same as `fides` on this problem.
    """
    environment.install_if_missing()
    setup = _import_seconds(path)
    best = math.inf
    options = "--search", spec.side, "--cores", spec.cores, "--seed", spec.seed
    with _peer_process(path, _model_folder(path), *options) as process:
        if not _read_line(process, MAX_IMPORT_SECONDS):  # the first line says that the search begins
            return None
        deadline = time.perf_counter() + spec.limit
        # A peer that gives up has missed the target, like one that runs out of time.
        with contextlib.suppress(TimeoutError, ChildProcessError):
            while best > spec.target:
                seconds, value = _read_line(process, deadline - time.perf_counter())
                best = min(best, value)
    return RunOutcome(best, seconds if best <= spec.target else spec.limit, setup)


def _import_seconds(path: Path) -> float:
    """The time that the peers need to import a problem. It is measured once, and kept with the model."""
    record = _model_folder(path) / "seconds"
    if not record.exists():
        COMPILED_MODELS.mkdir(parents=True, exist_ok=True)
        began = time.perf_counter()
        # The folder gets its name only when it is complete, so an interrupted import is measured again.
        with tempfile.TemporaryDirectory(dir=COMPILED_MODELS) as temporary:
            draft = Path(temporary, "new")
            with _peer_process(path, draft) as process:
                _read_line(process, MAX_IMPORT_SECONDS)
                (draft / record.name).write_text(str(time.perf_counter() - began))
                draft.rename(record.parent)
    return float(record.read_text())


def _model_folder(path: Path) -> Path:
    return COMPILED_MODELS / f"race_{path.parent.name}_{path.stem}"


@contextlib.contextmanager
def _peer_process(path: Path, model_folder: Path, *options: Any) -> Iterator[subprocess.Popen]:
    with PEER_LOG.open("a") as log:
        process = environment.start("race_worker.py", path, model_folder, *options, bufsize=0, stderr=log)
    with process:
        try:
            yield process
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def _read_line(process: subprocess.Popen, timeout: float) -> list[float]:
    """The peer's seconds of search so far, and its best value."""
    readable, _, _ = select.select([process.stdout], [], [], max(timeout, 0))
    if not readable:
        raise TimeoutError
    line = process.stdout.readline()
    if not line:
        raise ChildProcessError(f"the peer has ended; see {PEER_LOG}")
    return json.loads(line)
