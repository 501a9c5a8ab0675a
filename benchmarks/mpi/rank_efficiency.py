"""Evaluations a second on two ranks against one, and beside a slow rank or over a slow link.

The problem is gap-gene with the real data, and each rank has a core. A rate is read from the run's history,
so it includes waiting and leaves out the compiling before the first generation.
"""

import json
import statistics
from pathlib import Path
from typing import Any

from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.mpi import launcher

WORKER = Path(__file__).with_name("rank_worker.py")
SLOWDOWN, DELAY_MS = 5, 50
ROUGH_RATES = {"de": 1500, "auto": 5000}  # evaluations a second, to choose budgets of about equal duration
Runs = dict[str, dict[str, Any]]  # the options of `fit`, by label
Rates = dict[str, list[float]]  # each island's evaluations a second, by label


def planned_runs(seconds: float, ranks: int, quick: bool) -> Runs:
    de = {"algorithm": "de", "max_time": seconds}
    runs = {"de": de}
    if ranks > 1:
        runs["de, asynchronous"] = de | {"settings": {"islands.asynchronous": True}}
    if not quick:
        de_budget = int(ROUGH_RATES["de"] * seconds / 2)
        runs["one de island"] = {"algorithm": "de", "islands": 1, "max_evals": de_budget}
        runs["auto with max_time (asynchronous)"] = {"max_time": seconds}
        runs["auto with max_evals"] = {"max_evals": int(ROUGH_RATES["auto"] * seconds * ranks)}
    return runs


def measure(prefixes: launcher.Prefixes, runs: Runs) -> Rates:
    return launcher.read_json(launcher.start_job(prefixes, WORKER, harness.CIRCUIT_FILE, json.dumps(runs)))


def mean_rates(rounds: list[Rates]) -> Rates:
    means = {}
    for label in rounds[0]:
        by_island = zip(*(rates[label] for rates in rounds), strict=True)
        means[label] = [statistics.mean(rates) for rates in by_island]
    return means


def report_hindered(report: Report, hindrance: str, hindered: Rates, unhindered: Rates) -> None:
    for label, rates in hindered.items():
        shares = {
            f"rank {rank} keeps": f"{rate / unhindered[label][rank]:.0%}" for rank, rate in enumerate(rates)
        }
        report.row({"hindrance": hindrance, "run": label} | shares)


def main() -> None:
    parser = harness.make_parser(__doc__)
    parser.add_argument("--seconds", type=float, default=12, help="the duration of each run")
    parser.add_argument("--rounds", type=int, default=1, help="how often one rank and two take turns")
    parser.add_argument(
        "--namespaces", action="store_true", help="also over a slow link; as root, with MPICH"
    )
    options = parser.parse_args()
    report, cores = Report("rank_efficiency", options.quick, cores="Two cores"), launcher.pinned(2)
    seconds = 2 if options.quick else options.seconds
    one_rank_runs = planned_runs(seconds, 1, options.quick)
    two_rank_runs = planned_runs(seconds, 2, options.quick)

    one_rank_rounds, two_rank_rounds = [], []
    for _ in range(options.rounds):
        one_rank_rounds.append(measure(cores[:1], one_rank_runs))
        two_rank_rounds.append(measure(cores, two_rank_runs))
    one_rank, two_ranks = mean_rates(one_rank_rounds), mean_rates(two_rank_rounds)
    for label, rates in two_ranks.items():
        [baseline] = one_rank[label.removesuffix(", asynchronous")]
        efficiency = f"{sum(rates) / baseline / 2:.0%}"
        report.row({"run": label, "one rank": baseline, "two ranks": sum(rates), "efficiency": efficiency})

    timed_runs = {label: run for label, run in two_rank_runs.items() if "max_time" in run}
    slowed_runs = {label: run | {"slowdown": SLOWDOWN} for label, run in timed_runs.items()}
    report_hindered(report, f"rank 1 slowed {SLOWDOWN} times", measure(cores, slowed_runs), two_ranks)
    if options.namespaces:
        with launcher.two_hosts(DELAY_MS) as hosts:
            delayed = measure(hosts.prefixes_with(cores), timed_runs)
            report_hindered(report, f"{DELAY_MS} ms each way", delayed, two_ranks)
            report.say(hosts.describe_traffic())
