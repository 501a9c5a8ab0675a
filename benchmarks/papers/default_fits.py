"""Whether the default method beats the published values of three built-in problems, from random starts.

The status is 1 if a seed misses its target.
"""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report


class FitTask(NamedTuple):
    build: Callable[[], jaxfit.Problem]
    target: float
    seeds: int
    max_time: float  # seconds for one fit


TASKS = {
    # The Optimus manual reaches a root-mean-square deviation of 1.1e-3.
    "phosphorelay": FitTask(jaxfit.models.phosphorelay, target=1e-6, seeds=10, max_time=60),
    # The target is the sum of squares of Holck's thesis.
    "feedback": FitTask(jaxfit.models.feedback, target=0.5, seeds=100, max_time=30),
    # The target is the value of the laboratory's own annealing run on the real data.
    "gap-gene": FitTask(
        lambda: jaxfit.models.gap_gene(harness.CIRCUIT_FILE), target=94161, seeds=5, max_time=120
    ),
}
QUICK_SEEDS = {"phosphorelay": 1, "feedback": 3}


def fit_seeds(report: Report, name: str, seeds: int) -> bool:
    """Reports the fits of one problem, and returns whether all got below the target."""
    task = TASKS[name]
    problem = task.build()
    hits, search_times = 0, []
    for seed in range(seeds):
        result = jaxfit.fit(problem, seed=seed, target=task.target, max_time=task.max_time, progress=False)
        hits += result.best_value < task.target
        search_times.append(result.seconds - result.compile_seconds)
        row = {"problem": name, "seed": seed, "value": result.best_value, "evaluations": result.evaluations}
        report.row(row | {"search s": search_times[-1], "compile s": result.compile_seconds})
    report.say(
        f"{name}: {hits} of {seeds} seeds get below {task.target:g}. The median search takes "
        f"{statistics.median(search_times):.2g} s, and the longest {max(search_times):.2g} s."
    )
    return hits == seeds


def main() -> bool:
    parser = harness.make_parser(__doc__, cap=1800)
    parser.add_argument("--problems", nargs="+", choices=TASKS, help="by default all")
    options = harness.start(parser)
    report = Report("default_fits", options.quick)
    passed = []
    for name in options.problems or (QUICK_SEEDS if options.quick else TASKS):
        seeds = QUICK_SEEDS.get(name, 1) if options.quick else TASKS[name].seeds
        passed.append(fit_seeds(report, name, seeds))
    return not all(passed)
