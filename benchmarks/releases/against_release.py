"""Throughput and time to the best fit, against an earlier commit.

Both run with default settings on one core. They take turns, each in its own process with an empty cache.
A ratio above 1 means that the working tree is quicker.
"""

import functools
import statistics
from pathlib import Path

from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.race.race import BEST_KNOWN, MARGIN
from benchmarks.releases.earlier_commit import Worker, installed, worker_pair

RELEASE = "4223e24"  # version 0.1.0
PROBLEMS = {
    "throughput": ["gap-gene", "three-step", "nfkb", "robertson", "Boehm", "Elowitz", "Weber", "Bachmann"],
    "fits": ["Boehm", "Brannmark", "Bruno", "Fujita", "Sneyd", "Zheng"],
}
ROUNDS = 5


def worker_arguments(name: str) -> list[str | Path]:
    if name == "gap-gene":
        return [name, harness.CIRCUIT_FILE]
    if name[0].isupper():  # an author's name
        return [harness.collection_file(name)]
    return [name]


def compare_throughput(earlier: Worker, current: Worker) -> dict[str, float]:
    ratios = {}
    for column, gradient in (("values a second", False), ("gradients a second", True)):
        contestants = {
            worker: functools.partial(worker.ask, gradient=gradient) for worker in (earlier, current)
        }
        seconds = harness.best_times(contestants, ROUNDS)
        ratios[column] = seconds[earlier] / seconds[current]
    return ratios


def fit_costs(runs: list[dict[str, float]]) -> dict[str, float]:
    """The seconds that each column compares, from one worker's fits."""
    search = statistics.mean(run["search"] for run in runs)
    start_up = runs[0]["start_up"]
    return {
        "search": search,
        "evaluations a second": search / statistics.mean(run["evaluations"] for run in runs),
        "importing and compiling": start_up,
        "all together": start_up + search,
    }


def compare_fits(earlier: Worker, current: Worker, target: float, seeds: int) -> dict[str, float]:
    """A seed may take another path in each commit, so the ratio of evaluations a second is the steadiest."""
    earlier_runs, current_runs = [], []
    for seed in range(seeds):
        earlier_runs.append(earlier.ask(seed=seed, target=target))
        current_runs.append(current.ask(seed=seed, target=target))
    earlier_costs, current_costs = fit_costs(earlier_runs), fit_costs(current_runs)
    return {column: earlier_costs[column] / current_costs[column] for column in earlier_costs}


def main() -> None:
    parser = harness.make_parser(__doc__, cap=3600)
    parser.add_argument("problems", nargs="*", help="built-in or published ones; for fits, those of the race")
    parser.add_argument("--of", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), help="what to compare")
    parser.add_argument("--seeds", type=int, default=5, help="the number of fits of each problem")
    parser.add_argument("--commit", default=RELEASE, help="the earlier commit; by default version 0.1.0")
    options = harness.start(parser)
    if "fits" in options.of and not set(options.problems) <= set(BEST_KNOWN):
        parser.error(f"fits need one of {', '.join(BEST_KNOWN)}; for other problems, give --of throughput")
    report = Report("against_release", options.quick)
    report.say(f"Against the commit {options.commit}.")
    with installed(options.commit) as earlier_jaxfit:
        for subject in options.of:
            names = options.problems or PROBLEMS[subject]
            rows = []
            for name in names[:1] if options.quick else names:
                with worker_pair("timing_worker.py", earlier_jaxfit, *worker_arguments(name)) as workers:
                    if subject == "throughput":
                        ratios = compare_throughput(*workers)
                    else:
                        ratios = compare_fits(*workers, BEST_KNOWN[name] + MARGIN, options.seeds)
                rows.append(ratios)
                report.row({"problem": name} | ratios)
            means = {column: statistics.geometric_mean(row[column] for row in rows) for column in rows[0]}
            report.row({"problem": "geometric mean"} | means)
