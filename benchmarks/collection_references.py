"""Tight values and gradients of the published problems from AMICI. They are kept, as are its models."""

import itertools
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import collection
import harness
from collection import Published
from collection_amici import Amici, Answer
from report import RESULTS, Report

VECTORS = 6
REFERENCES = RESULTS / "amici_references"
FORWARD_LIMIT = 20_000  # states times parameters; above it, forward sensitivities take too long
BUDGET = 120  # seconds for one try
# AMICI fails on some problems at the tightest of these, and then gets the next.
TOLERANCES = [
    {"rtol": 1e-12, "atol": 1e-15, "steady": 1},
    {"rtol": 1e-12, "atol": 1e-14},
    {"rtol": 1e-12, "atol": 1e-12},
    {"rtol": 1e-10, "atol": 1e-12},
    {"rtol": 1e-10, "atol": 1e-10},
    {"rtol": 1e-8, "atol": 1e-8},
]


def tightest(amici: Amici, vectors: np.ndarray, mode: str) -> Iterator[tuple[Answer, dict[str, float]]]:
    """An answer for each vector. Failures are slow, so each begins where the last one succeeded."""
    first = 0
    for vector in vectors:
        for rung in range(first, len(TOLERANCES)):
            answer = amici(vector, mode, budget=BUDGET, **TOLERANCES[rung])
            if np.isfinite(answer.nllh).all() and np.isfinite(answer.gradient).all():
                first = rung
                break
        yield answer, TOLERANCES[rung]


def compute(problem: Published) -> dict[str, Any]:
    with Amici(problem) as amici:
        loaded = amici.load()
        vectors = np.array(list(itertools.islice(amici.solvable(10 * VECTORS), VECTORS)))
        mode = "forward" if loaded["states"] * vectors.shape[1] <= FORWARD_LIMIT else "adjoint"
        values, slopes = list(tightest(amici, vectors, "value")), list(tightest(amici, vectors, mode))
        usual = [amici(vectors[0], rtol=1e-8, atol=1e-10).seconds for _ in range(2)]
    return {
        "states": loaded["states"],
        "load seconds": loaded["seconds"],
        "value seconds": min(usual),
        "vectors": vectors.tolist(),
        "nllh": [answer.nllh[0] for answer, _ in values],
        "nllh tolerances": [tolerances for _, tolerances in values],
        "gradient": [answer.gradient[0].tolist() for answer, _ in slopes],
        "gradient tolerances": [tolerances for _, tolerances in slopes],
        "gradient mode": mode,
    }


def reference(problem: Published) -> dict[str, Any]:
    path = REFERENCES / f"{problem.name}.json"
    if not path.exists():
        REFERENCES.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute(problem)))
    return json.loads(path.read_text())


def loosest(tolerances: list[dict[str, float]]) -> str:
    return "{rtol:g}, {atol:g}".format(**max(tolerances, key=TOLERANCES.index))


def main() -> None:
    options = harness.start(collection.arguments(__doc__, cap=7200))
    report = Report("collection_references", options.quick)
    report.say("Loading includes compiling, if the model was not kept. One value is timed at rtol 1e-8.")
    for problem in collection.chosen(options):
        try:
            found = reference(problem)
        except ChildProcessError as error:
            report.say(f"{problem.name}: {error}.")
            continue
        report.row(
            {
                "problem": problem.name,
                "states": found["states"],
                "load, CPU s": found["load seconds"],
                "value, ms": 1e3 * found["value seconds"],
                "against reference.tsv": abs(found["nllh"][0] / problem.nominal_nllh() - 1),
                "values: rtol, atol": loosest(found["nllh tolerances"]),
                "gradients: rtol, atol": loosest(found["gradient tolerances"]),
                "mode": found["gradient mode"],
                "failed": sum(math.isnan(sum(gradient)) for gradient in found["gradient"]),
            }
        )


if __name__ == "__main__":
    main()
