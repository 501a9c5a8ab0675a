"""AMICI on one published problem, in a process of the peers' environment."""

import json
import os
import select
import signal
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

import peer_environment
from collection import Published
from peer_environment import MODELS

USUAL_MAX_STEPS = 10_000  # AMICI's default


class Answer(NamedTuple):
    nllh: np.ndarray  # NaN where it failed
    gradient: np.ndarray  # [member, parameter], on the estimation scale
    seconds: float


class Amici:
    """The worker inherits this process's core, and computes only while this process waits."""

    def __init__(self, problem: Published, models: Path = MODELS, worker: str = "petab_worker.py") -> None:
        self._problem, self._models = problem, models
        self._worker = peer_environment.start(worker, stdin=subprocess.PIPE, text=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        with self._worker:
            os.killpg(self._worker.pid, signal.SIGTERM)  # which Ninja passes on to the compiler

    def load(self, timeout: float | None = None) -> dict[str, Any]:
        """Imports the model, unless it is kept. The reply has `states`, and the CPU `seconds` so far."""
        return self.ask({}, timeout)

    def __call__(self, vectors: np.ndarray, mode: str = "value", **settings: Any) -> Answer:
        points = {name: values.tolist() for name, values in self._problem.points(vectors).items()}
        reply = self.ask({"points": points, "mode": mode} | settings)
        return Answer(np.array(reply["nllh"]), np.array(reply["gradient"]), reply["seconds"])

    def solvable(self, draws: int) -> Iterator[np.ndarray]:
        """The vectors near the nominal one that have a value: a model may blow up right beside it."""
        for vector in self._problem.near(draws):
            if np.isfinite(self(vector, rtol=1e-8, atol=1e-8, max_steps=USUAL_MAX_STEPS).nllh[0]):
                yield vector

    def ask(self, request: dict[str, Any], timeout: float | None = None) -> dict[str, Any]:
        request = {"problem": str(self._problem.yaml), "models": str(self._models)} | request
        print(json.dumps(request), file=self._worker.stdin, flush=True)
        if not select.select([self._worker.stdout], [], [], timeout)[0]:
            raise TimeoutError
        if not (line := self._worker.stdout.readline()):
            raise ChildProcessError("AMICI's worker has ended; its error is above")
        return json.loads(line)
