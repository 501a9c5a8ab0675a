"""AMICI and jaxfit behind one call: chi2 of a population at a tolerance, with the CPU seconds it took."""

import contextlib
import json
import math
import subprocess
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import jaxfit
import peer_environment
from stiff_cases import Case, Points

MAX_STEPS = 100_000  # jaxfit's default


class Answer(NamedTuple):
    chi2: np.ndarray
    gradient: np.ndarray | None  # [member, parameter], on linear scale
    failed: np.ndarray
    seconds: float


@contextlib.contextmanager
def amici_worker() -> Iterator[subprocess.Popen]:
    """The worker inherits this process's core, and computes only while this process waits."""
    with peer_environment.start("amici_worker.py", stdin=subprocess.PIPE, text=True) as worker:
        try:
            yield worker
        finally:
            worker.terminate()


class Amici:
    """Its modes are `value`, `adjoint`, `forward` and `staggered` (forward, with another corrector)."""

    def __init__(self, worker: subprocess.Popen, case: Case) -> None:
        self._worker, self._case = worker, case

    def __call__(self, points: Points, mode: str, rtol: float, budget: float = math.inf) -> Answer:
        request = {
            "problem": str(self._case.yaml),
            "points": {name: values.tolist() for name, values in points.items()},
            "mode": mode,
            "rtol": rtol,
            "atol": rtol * self._case.atol_per_rtol,
            "max_steps": MAX_STEPS,
            "budget": budget,
        }
        print(json.dumps(request), file=self._worker.stdin, flush=True)
        line = self._worker.stdout.readline()
        if not line:
            raise SystemExit("AMICI's worker has ended; its error is above.")
        reply = json.loads(line)
        gradient = None if mode == "value" else np.array(reply["gradient"])
        return Answer(np.array(reply["chi2"]), gradient, np.array(reply["failed"]), reply["seconds"])


class Jaxfit:
    """Its modes are `value` and `gradient`. The seconds are those of the whole `Problem.evaluate`."""

    def __init__(self, case: Case, solver: str) -> None:
        self.problem = case.problem().replace(solver=solver, max_steps=MAX_STEPS)
        self._case = case
        self._at_tolerance: dict[float, jaxfit.Problem] = {}

    def __call__(self, points: Points, mode: str, rtol: float) -> Answer:
        if rtol not in self._at_tolerance:
            self._at_tolerance[rtol] = self.problem.replace(rtol=rtol, atol=rtol * self._case.atol_per_rtol)
        options = {"gradient": True} if mode == "gradient" else {}
        began = time.process_time()
        found = self._at_tolerance[rtol].evaluate(points, **options)
        seconds = time.process_time() - began
        failed, gradient = np.array([cause is not None for cause in found.failure]), None
        if options:
            gradient = np.column_stack([found.gradient[name] for name in points])
            failed |= ~np.isfinite(gradient).all(axis=1)
        return Answer(found.value, gradient, failed, seconds)
