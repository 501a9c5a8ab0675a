"""The experiments of Penas and of Jostins, each contestant with the same total of evaluations.

It runs in one process, or under `mpirun`. A run that meets the target ends there.
"""

import math
import statistics
from typing import Any, NamedTuple

import harness
import jaxfit
from jaxfit.core.launch import launch
from report import Report

ISLANDS, MEMBERS = 10, 30
LAM = {"quality": 2e-3, "start_temperature": 1e5}  # so that it has cooled when the budget ends


class Experiment(NamedTuple):
    max_evals: int
    target: float
    contestants: dict[str, dict[str, Any]]


PENAS = {
    "sacess": {"algorithm": "sacess", "islands": ISLANDS},
    # The same range of settings as in saCeSS, and no letters.
    "independent ess": {"algorithm": "sacess", "islands": ISLANDS, "settings": {"islands.topology": "none"}},
    "asynpde": {"algorithm": "asynpde", "islands": ISLANDS, "settings": {"population": MEMBERS}},
    "one de-ls population": {
        "algorithm": "de-ls",
        "islands": 1,
        "settings": {"population": ISLANDS * MEMBERS},
    },
}
JOSTINS = {
    f"{name}, {count}": {
        "algorithm": name,
        "islands": count,
        "settings": settings if count > 1 or "lam" in name else {},
    }
    for name, settings in (("island-es", {"islands.interval": 20}), ("parallel-lam", LAM))
    for count in (1, 4, 10)
}
EXPERIMENTS = {
    "circadian": Experiment(100_000, 1e-5, PENAS),
    "biopredyn_b2": Experiment(100_000, 250, PENAS),
    "gap-gene": Experiment(80_000, 108330, JOSTINS),
}


def problem_of(name: str) -> Any:
    if name == "gap-gene":
        return jaxfit.models.gap_gene(harness.CIRCUIT_FILE).replace(solver="bosh3", search_dtype="float32")
    return jaxfit.read_problem(next((harness.SHARED / "problems" / name).glob("*.yaml")), objective="chi2")


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--problems", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--only", nargs="+", help="the contestants whose names hold one of these words")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    speaks, summary = launch().rank == 0, []
    report = (
        Report("island_experiments", options.quick, f"{launch().size} ranks on the cores") if speaks else None
    )
    for name in options.problems[:1] if options.quick else options.problems:
        problem, (max_evals, target, contestants) = problem_of(name), EXPERIMENTS[name]
        budget = {
            "max_evals": 3000 if options.quick else max_evals,
            "target": target,
            "max_time": options.cap,
        }
        for label, own in list(contestants.items())[-1:] if options.quick else contestants.items():
            if options.only and not any(word in label for word in options.only):
                continue
            results = []
            for seed in range(1 if options.quick else options.seeds):
                results.append(found := jaxfit.fit(problem, **own, **budget, seed=seed, progress=False))
                row = {"problem": name, "contestant": label, "seed": seed, "value": f"{found.fun:.7g}"}
                if report:
                    report.row(
                        row | {"evaluations": found.nfev, "search s": found.seconds - found.compile_seconds}
                    )
            spent = statistics.median(own.nfev if own.fun <= target else math.inf for own in results)
            row = {
                "problem": name,
                "contestant": label,
                "reach the target": sum(own.fun <= target for own in results),
            }
            values = {
                "median value": statistics.median(own.fun for own in results),
                "best": min(own.fun for own in results),
            }
            summary.append(row | {"median evaluations to it": spent if spent < math.inf else None} | values)
    for row in summary if report else ():
        report.row(row)


if __name__ == "__main__":
    main()
