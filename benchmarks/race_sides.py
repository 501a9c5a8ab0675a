"""One run of the race, by jaxfit or by a peer."""

import contextlib
import json
import math
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import peer_environment
from peer_environment import MODELS

OURS = "jaxfit"
PEERS = {"fides": "multistart fides", "ess": "eSS", "sacess": "saCeSS"}
_LOADING = 1800  # seconds that the import of a problem may take


class Heat(NamedTuple):
    """What is to be run. Results are comparable where all but `side` and `seed` are equal."""

    problem: str
    target: float
    limit: float  # of the search, in seconds
    cores: int
    side: str
    seed: int


class Finish(NamedTuple):
    best: float
    search: float  # seconds, without `setup`
    setup: float  # to start the process, read the problem and compile it, with nothing cached


def run(heat: Heat, path: Path, cold: bool) -> Finish:
    return _ours(heat, path, cold) if heat.side == OURS else _peer(heat, path)


def _ours(heat: Heat, path: Path, cold: bool) -> Finish:
    words = (
        sys.executable,
        Path(__file__).with_name("race_entry.py"),
        path,
        heat.target,
        heat.limit,
        heat.seed,
    )
    with tempfile.TemporaryDirectory() as empty:
        environment, began = os.environ | ({"JAXFIT_CACHE": empty} if cold else {}), time.perf_counter()
        printed = subprocess.check_output(
            list(map(str, words)), env=environment, timeout=heat.limit + _LOADING
        )
        seconds = time.perf_counter() - began
    best, search = json.loads(printed)
    return Finish(math.inf if math.isnan(best) else best, search, seconds - search)


def _peer(heat: Heat, path: Path) -> Finish:
    """It is ended from outside, at the very evaluation that meets the target."""
    setup, best = _import_seconds(path), math.inf
    with _worker(path, "--search", heat.side, "--cores", heat.cores, "--seed", heat.seed) as worker:
        _next_line(worker, _LOADING)
        deadline = time.perf_counter() + heat.limit
        # A peer that gives up has missed, as one that runs out of time has.
        with contextlib.suppress(TimeoutError, ChildProcessError):
            while best > heat.target:
                seconds, value = _next_line(worker, deadline - time.perf_counter())
                best = min(best, value)
    return Finish(best, seconds if best <= heat.target else heat.limit, setup)


def _import_seconds(path: Path) -> float:
    """Measured once, as the model is compiled."""
    note = _models(path) / "seconds"
    if not note.exists():
        began = time.perf_counter()
        with (
            tempfile.TemporaryDirectory(dir=MODELS) as fresh,
            _worker(path, models=Path(fresh, "new")) as own,
        ):
            _next_line(own, _LOADING)
            Path(fresh, "new", note.name).write_text(str(time.perf_counter() - began))
            Path(fresh, "new").rename(note.parent)
    return float(note.read_text())


def _models(path: Path) -> Path:
    MODELS.mkdir(parents=True, exist_ok=True)
    return MODELS / f"race_{path.parent.name}_{path.stem}"


@contextlib.contextmanager
def _worker(path: Path, *words: Any, models: Path | None = None) -> Iterator[subprocess.Popen]:
    with (MODELS / "race.log").open("a") as log:
        worker = peer_environment.start(
            "race_worker.py", path, models or _models(path), *words, bufsize=0, stderr=log
        )
    with worker:
        try:
            yield worker
        finally:
            os.killpg(worker.pid, signal.SIGKILL)


def _next_line(worker: subprocess.Popen, timeout: float) -> list[float]:
    if not select.select([worker.stdout], [], [], max(timeout, 0))[0]:
        raise TimeoutError
    if not (line := worker.stdout.readline()):
        raise ChildProcessError(f"the peer has ended; see {MODELS / 'race.log'}")
    return json.loads(line)
