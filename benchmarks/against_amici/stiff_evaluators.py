"""AMICI and jaxfit behind one call: chi2 of a population at a tolerance, with the CPU seconds it took."""

import math
import time
from typing import NamedTuple

import numpy as np

import jaxfit
from benchmarks.common.stiff_problems import Points, StiffProblem
from benchmarks.peers.environment import PeerWorker

MAX_STEPS = 100_000  # jaxfit's default


class Chi2Values(NamedTuple):
    chi2: np.ndarray
    gradient: np.ndarray | None  # [member, parameter], on linear scale
    failed: np.ndarray
    seconds: float


class AmiciChi2:
    """Its modes are `value`, `adjoint`, `forward` and `staggered` (forward, with another corrector)."""

    def __init__(self, worker: PeerWorker, case: StiffProblem) -> None:
        self._worker, self._case = worker, case

    def __call__(self, points: Points, mode: str, rtol: float, budget: float = math.inf) -> Chi2Values:
        request = {
            "problem": str(self._case.yaml),
            "points": {name: values.tolist() for name, values in points.items()},
            "mode": mode,
            "rtol": rtol,
            "atol": rtol * self._case.atol_per_rtol,
            "max_steps": MAX_STEPS,
            "budget": budget,
        }
        reply = self._worker.ask(request)
        gradient = None if mode == "value" else np.array(reply["gradient"])
        return Chi2Values(np.array(reply["chi2"]), gradient, np.array(reply["failed"]), reply["seconds"])


class JaxfitChi2:
    """Its modes are `value` and `gradient`. The seconds are those of the whole `Problem.evaluate`."""

    def __init__(self, case: StiffProblem, solver: str) -> None:
        self.problem = case.problem().replace(solver=solver, max_steps=MAX_STEPS)
        self._case = case
        self._at_tolerance: dict[float, jaxfit.Problem] = {}

    def __call__(self, points: Points, mode: str, rtol: float) -> Chi2Values:
        if rtol not in self._at_tolerance:
            self._at_tolerance[rtol] = self.problem.replace(rtol=rtol, atol=rtol * self._case.atol_per_rtol)
        with_gradient = mode == "gradient"
        began = time.process_time()
        evaluation = self._at_tolerance[rtol].evaluate(points, gradient=with_gradient)
        seconds = time.process_time() - began
        failed = np.array([cause is not None for cause in evaluation.failure])
        gradient = None
        if with_gradient:
            gradient = np.column_stack([evaluation.gradient[name] for name in points])
            failed |= ~np.isfinite(gradient).all(axis=1)
        return Chi2Values(evaluation.value, gradient, failed, seconds)
