"""AMICI and jaxfit behind one call: the negative log-likelihood of a published problem at some vectors."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxfit
from benchmarks.against_amici.collection import PublishedProblem
from benchmarks.peers.environment import COMPILED_MODELS, PeerWorker

AMICI_DEFAULT_MAX_STEPS = 10_000


class Likelihoods(NamedTuple):
    nllh: np.ndarray  # NaN where the simulation failed
    gradient: np.ndarray  # [member, parameter], on the estimation scale
    seconds: float


class AmiciLikelihood(PeerWorker):
    """AMICI on one problem. `peers/petab_worker.py` describes the modes and the settings."""

    def __init__(self, problem: PublishedProblem, models_folder: Path = COMPILED_MODELS) -> None:
        super().__init__("petab_worker.py")
        self._problem = problem
        self._files = {"problem": str(problem.yaml), "models": str(models_folder)}

    def load(self, timeout: float | None = None) -> dict[str, Any]:
        """Imports the model, and compiles it the first time. The reply has the number of `states`."""
        return self.ask(self._files, timeout)

    def __call__(self, vectors: np.ndarray, mode: str = "value", **settings: Any) -> Likelihoods:
        points = {name: values.tolist() for name, values in self._problem.by_name(vectors).items()}
        reply = self.ask(self._files | {"points": points, "mode": mode} | settings)
        return Likelihoods(np.array(reply["nllh"]), np.array(reply["gradient"]), reply["seconds"])

    def solvable_vectors(self, draws: int) -> Iterator[np.ndarray]:
        """The vectors near the nominal one that have a value. A model may blow up right beside it."""
        for vector in self._problem.vectors_near_nominal(draws):
            if np.isfinite(self(vector, rtol=1e-8, atol=1e-8, max_steps=AMICI_DEFAULT_MAX_STEPS).nllh[0]):
                yield vector


class JaxfitLikelihood:
    """jaxfit on one problem. The seconds are those of the whole call of `Problem.evaluate`."""

    def __init__(self, problem: PublishedProblem, **options: Any) -> None:
        self._published = problem
        self._problem = jaxfit.read_problem(problem.yaml, objective="nllh", cores=1, **options)

    def __call__(self, vectors: np.ndarray, gradient: bool = False) -> Likelihoods:
        points = self._published.by_name(vectors)
        began = time.process_time()
        evaluation = self._problem.evaluate(points, gradient=gradient)
        seconds = time.process_time() - began
        nllh = np.where([cause is None for cause in evaluation.failure], evaluation.value, np.nan)
        linear_gradient = np.column_stack([evaluation.gradient[name] for name in points]) if gradient else 0
        return Likelihoods(nllh, linear_gradient * self._published.scale_derivative(vectors), seconds)
