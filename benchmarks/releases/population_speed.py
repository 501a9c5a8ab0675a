"""The population methods against an earlier commit: evaluations a second, and evaluations to an equal value.

`speed` times searches on one core, without compiling. It does so once up to the problem's target, and once
for a whole budget, much of which goes into the last digits of Boehm's value. A ratio above 1 means that the
working tree is quicker.

`evaluations` reads no clock. It gives the evaluations of all seeds, divided by the number of seeds that reach
the target within the budget. A ratio above 1 means that the working tree needs more.

`peak` gives the engine's share of the core's floating-point peak, for the working tree alone.
"""

import math
import statistics
from typing import Any

from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.race.race import BEST_KNOWN, MARGIN
from benchmarks.releases import peak_share
from benchmarks.releases.against_release import RELEASE, worker_arguments
from benchmarks.releases.earlier_commit import Worker, installed, worker_pair
from benchmarks.releases.timing_worker import load_problem

METHODS = ["de", "cmaes", "pso", "ss", "ess"]
BUDGET = 20_000  # evaluations
# On gap-gene each method needs millions of evaluations for the best known value. These are values that the
# release reaches with most seeds, within about half of the budget.
TARGETS = {
    "Boehm": dict.fromkeys(METHODS, BEST_KNOWN["Boehm"] + MARGIN),
    "gap-gene": {"de": 430_000, "cmaes": 270_000, "pso": 300_000, "ss": 330_000, "ess": 250_000},
}
TIMED_SEEDS = {"Boehm": 3, "gap-gene": 1}

Run = dict[str, float]


def runs_of(workers: tuple[Worker, Worker], seeds: int, **options: Any) -> list[list[Run]]:
    """Return the runs [commit][seed]. The commits take turns."""
    by_seed = [[worker.ask(seed=seed, **options) for worker in workers] for seed in range(seeds)]
    return [list(runs) for runs in zip(*by_seed, strict=True)]


def total(runs: list[Run], key: str) -> float:
    return sum(run[key] for run in runs)


def compare_speed(
    workers: tuple[Worker, Worker], seeds: int, target: float, **options: Any
) -> dict[str, Any]:
    row = {}
    for name, goal in (("to the target", {"target": target}), ("whole budget", {})):
        both = runs_of(workers, seeds, is_timed=True, **goal, **options)
        earlier, current = (total(runs, "evaluations") / total(runs, "seconds") for runs in both)
        row |= {f"{name}: earlier": round(earlier), f"{name}: now": round(current)}
        row[f"{name}: ratio"] = current / earlier
    return row


def compare_counts(
    workers: tuple[Worker, Worker], seeds: int, target: float, **options: Any
) -> dict[str, Any]:
    row, costs = {}, []
    both = runs_of(workers, seeds, is_timed=False, target=target, **options)
    for name, runs in zip(("earlier", "now"), both, strict=True):
        successes = sum(run["value"] <= target for run in runs)
        costs.append(total(runs, "evaluations") / successes if successes else math.inf)
        row |= {f"{name}: successes": successes, f"{name}: evaluations": costs[-1]}
    return row | {"ratio": costs[1] / costs[0]}


def mean_ratios(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the geometric mean of each column of ratios, and nothing in the other columns."""
    return {
        column: statistics.geometric_mean(row[column] for row in rows) if column.endswith("ratio") else ""
        for column in rows[0]
    }


def report_peak_share(report: Report, names: list[str]) -> None:
    peak = peak_share.measure_peak()
    report.say(f"A loop of fused multiply-adds gives {peak / 1e9:.1f} GFLOP/s in float64 on this core.")
    for name in names:
        problem = load_problem(*map(str, worker_arguments(name)))
        for tolerance in ("loose", "tight"):
            share = peak_share.engine_share(problem, tolerance == "loose", peak)
            report.row({"problem": name, "tolerance": tolerance} | share)


def main() -> None:
    parser = harness.make_parser(__doc__, cap=1800)
    subjects = ["speed", "evaluations", "peak"]
    parser.add_argument("--of", nargs="+", choices=subjects, default=subjects, help="what to compare")
    parser.add_argument("--problems", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, default=10, help="the seeds whose evaluations are counted")
    parser.add_argument("--commit", default=RELEASE, help="the earlier commit; by default version 0.1.0")
    options = harness.start(parser)
    if options.quick:
        options.problems, options.methods, options.seeds = options.problems[:1], options.methods[:1], 2
    report = Report("population_speed", options.quick)
    if "peak" in options.of:
        report_peak_share(report, options.problems)
    comparisons = [subject for subject in options.of if subject != "peak"]
    if not comparisons:
        return
    with installed(options.commit) as earlier_jaxfit:
        for subject in comparisons:
            report.say(f"The {subject}, against the commit {options.commit}.")
            compare, rows = compare_speed if subject == "speed" else compare_counts, []
            for name in options.problems:
                seeds = TIMED_SEEDS[name] if subject == "speed" else options.seeds
                with worker_pair("population_worker.py", earlier_jaxfit, *worker_arguments(name)) as workers:
                    for method in options.methods:
                        target = TARGETS[name][method]
                        rows.append(compare(workers, seeds, target, algorithm=method, max_evals=BUDGET))
                        report.row({"problem": name, "method": method} | rows[-1])
            report.row({"problem": "geometric mean", "method": ""} | mean_ratios(rows))
