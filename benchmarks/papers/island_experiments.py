"""The island experiments of Penas and of Jostins, with the same total of evaluations for each contestant.

It runs in one process, or under `mpirun`. A run ends when it meets the target.
"""

import math
import statistics
from typing import Any, NamedTuple

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report
from jaxfit.core.launch import launch

ISLANDS, MEMBERS = 10, 30
LAM_SETTINGS = {"quality": 2e-3, "start_temperature": 1e5}  # so that it has cooled when the budget ends
ES_SETTINGS = {"islands.interval": 20}


class Experiment(NamedTuple):
    max_evals: int
    target: float
    contestants: dict[str, dict[str, Any]]  # the options of `fit`, by label


PENAS = {
    "sacess": {"algorithm": "sacess", "islands": ISLANDS},
    # These islands have the same range of settings as saCeSS's, and exchange no migrants.
    "independent ess": {"algorithm": "sacess", "islands": ISLANDS, "settings": {"islands.topology": "none"}},
    "asynpde": {"algorithm": "asynpde", "islands": ISLANDS, "settings": {"population": MEMBERS}},
    "one de-ls population": {
        "algorithm": "de-ls",
        "islands": 1,
        "settings": {"population": ISLANDS * MEMBERS},
    },
}
JOSTINS = {
    "island-es, 1": {"algorithm": "island-es", "islands": 1},
    "island-es, 4": {"algorithm": "island-es", "islands": 4, "settings": ES_SETTINGS},
    "island-es, 10": {"algorithm": "island-es", "islands": 10, "settings": ES_SETTINGS},
    "parallel-lam, 1": {"algorithm": "parallel-lam", "islands": 1, "settings": LAM_SETTINGS},
    "parallel-lam, 4": {"algorithm": "parallel-lam", "islands": 4, "settings": LAM_SETTINGS},
    "parallel-lam, 10": {"algorithm": "parallel-lam", "islands": 10, "settings": LAM_SETTINGS},
}
EXPERIMENTS = {
    "circadian": Experiment(100_000, 1e-5, PENAS),
    "biopredyn_b2": Experiment(100_000, 250, PENAS),
    "gap-gene": Experiment(80_000, 108330, JOSTINS),
}


def load_problem(name: str) -> jaxfit.Problem:
    if name == "gap-gene":
        return jaxfit.models.gap_gene(harness.CIRCUIT_FILE).replace(solver="bosh3", search_dtype="float32")
    return jaxfit.read_problem(harness.SHARED / "problems" / name / "problem.yaml", objective="chi2")


def summarise(results: list[jaxfit.Result], target: float) -> dict[str, Any]:
    values = [result.best_value for result in results]
    median_evaluations = statistics.median(
        result.evaluations if result.best_value <= target else math.inf for result in results
    )
    return {
        "reach the target": sum(value <= target for value in values),
        "median evaluations to it": median_evaluations if median_evaluations < math.inf else None,
        "median value": statistics.median(values),
        "best": min(values),
    }


def main() -> None:
    parser = harness.make_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--only", nargs="+", help="run the contestants whose labels hold one of these words")
    parser.add_argument("--seeds", type=int, default=10, help="the number of runs of each contestant")
    options = parser.parse_args()
    report = None  # only the first rank reports
    if launch().rank == 0:
        report = Report("island_experiments", options.quick, f"{launch().size} ranks on the cores")
    summary_rows = []
    for name in options.problems[:1] if options.quick else options.problems:
        problem, experiment = load_problem(name), EXPERIMENTS[name]
        max_evals = 3000 if options.quick else experiment.max_evals
        budget = {"max_evals": max_evals, "target": experiment.target, "max_time": options.cap}
        labels = list(experiment.contestants)
        if options.only:
            labels = [label for label in labels if any(word in label for word in options.only)]
        for label in labels[-1:] if options.quick else labels:
            row, results = {"problem": name, "contestant": label}, []
            for seed in range(1 if options.quick else options.seeds):
                result = jaxfit.fit(
                    problem, **experiment.contestants[label], **budget, seed=seed, progress=False
                )
                results.append(result)
                if report:
                    cells = {
                        "seed": seed,
                        "value": f"{result.best_value:.7g}",
                        "evaluations": result.evaluations,
                    }
                    report.row(row | cells | {"search s": result.seconds - result.compile_seconds})
            summary_rows.append(row | summarise(results, experiment.target))
    if report:
        for row in summary_rows:
            report.row(row)
