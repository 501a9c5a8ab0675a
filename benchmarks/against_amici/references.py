"""AMICI's values and gradients of the published problems at tight tolerances, computed once and saved."""

import itertools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.against_amici.collection import PublishedProblem
from benchmarks.against_amici.petab_evaluators import AmiciLikelihood, Likelihoods
from benchmarks.common.report import RESULTS

VECTORS = 6
FOLDER = RESULTS / "amici_references"
MAX_FORWARD_SIZE = 20_000  # states times parameters; above it, forward sensitivities take too long
MAX_SECONDS = 120  # for one attempt
# From tight to loose. Where AMICI fails at one of these, it gets the next.
TOLERANCES = [
    {"rtol": 1e-12, "atol": 1e-15, "steady": 1},
    {"rtol": 1e-12, "atol": 1e-14},
    {"rtol": 1e-12, "atol": 1e-12},
    {"rtol": 1e-10, "atol": 1e-12},
    {"rtol": 1e-10, "atol": 1e-10},
    {"rtol": 1e-8, "atol": 1e-8},
]


def reference(problem: PublishedProblem) -> dict[str, Any]:
    """The vectors, with AMICI's value and gradient at each and the tolerances that gave them."""
    path = FOLDER / f"{problem.name}.json"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(_compute_reference(problem)))
    return json.loads(path.read_text())


def _compute_reference(problem: PublishedProblem) -> dict[str, Any]:
    with AmiciLikelihood(problem) as amici:
        states = amici.load()["states"]
        vectors = np.array(list(itertools.islice(amici.solvable_vectors(10 * VECTORS), VECTORS)))
        mode = "forward" if states * vectors.shape[1] <= MAX_FORWARD_SIZE else "adjoint"
        values = list(_tightest_answers(amici, vectors, "value"))
        gradients = list(_tightest_answers(amici, vectors, mode))
    return {
        "states": states,
        "vectors": vectors.tolist(),
        "nllh": [answer.nllh[0] for answer, _ in values],
        "nllh tolerances": [tolerances for _, tolerances in values],
        "gradient": [answer.gradient[0].tolist() for answer, _ in gradients],
        "gradient tolerances": [tolerances for _, tolerances in gradients],
        "gradient mode": mode,
    }


def _tightest_answers(
    amici: AmiciLikelihood, vectors: np.ndarray, mode: str
) -> Iterator[tuple[Likelihoods, dict[str, float]]]:
    """Failures are slow, so each vector begins at the tolerances that succeeded last."""
    first_level = 0
    for vector in vectors:
        for level in range(first_level, len(TOLERANCES)):
            answer = amici(vector, mode, budget=MAX_SECONDS, **TOLERANCES[level])
            if np.isfinite(answer.nllh).all() and np.isfinite(answer.gradient).all():
                first_level = level
                break
        yield answer, TOLERANCES[level]
