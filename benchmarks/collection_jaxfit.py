"""jaxfit on one published problem, with the answers in AMICI's form."""

import time
from typing import Any

import numpy as np

import jaxfit
from collection import Published
from collection_amici import Answer


class Jaxfit:
    """The seconds are those of the whole `Problem.evaluate`."""

    def __init__(self, problem: Published, **options: Any) -> None:
        self._published = problem
        self._problem = jaxfit.read_problem(problem.yaml, objective="nllh", cores=1, **options)

    def __call__(self, vectors: np.ndarray, gradient: bool = False) -> Answer:
        points = self._published.points(vectors)
        began = time.process_time()
        found = self._problem.evaluate(points, gradient=gradient)
        seconds = time.process_time() - began
        nllh = np.where([cause is None for cause in found.failure], found.value, np.nan)
        slopes = np.column_stack([found.gradient[name] for name in points]) if gradient else 0
        return Answer(nllh, slopes * self._published.stretch(vectors), seconds)
