"""The evaluations that CMA-ES and DE need on six BBOB functions, against pycma and SciPy.

The expected running time (ERT) is all evaluations, those of failed runs too, over the number of runs that
reach a target. The target is the hardest of 10, 1, ..., 1e-8 above the optimum that a fifth of the runs of
both sides reach. On the rugged functions an ERT of 15 runs is far from exact, so each ratio has an interval.
"""

import functools
from typing import Any

import numpy as np

from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.optimisers import bbob_contestants

FUNCTIONS, INSTANCES = (8, 15, 17, 19, 20, 22), 15
RESAMPLES = 2000
CONTESTS: dict[str, tuple[Any, Any]] = {
    "cmaes": (bbob_contestants.jaxfit_cmaes, bbob_contestants.pycma),
    "de": (bbob_contestants.jaxfit_de, bbob_contestants.scipy_de),
    "active-mean": (
        functools.partial(bbob_contestants.jaxfit_cmaes, active_mean=True),
        bbob_contestants.jaxfit_cmaes,
    ),
}


def expected_running_time(runs: list[bbob_contestants.BbobRun], level: int) -> tuple[float, np.ndarray, int]:
    """The ERT for the target of this index, the ERT of each bootstrap sample, and the number of successes."""
    succeeded = np.array([len(run.hits) > level for run in runs])
    costs = np.array([run.hits[level] if len(run.hits) > level else run.evaluations for run in runs])
    picks = np.random.default_rng(costs).integers(len(runs), size=(RESAMPLES, len(runs)))
    # A sample without a success counts half a one, so that its ERT is finite.
    resampled = costs[picks].sum(axis=1) / np.maximum(succeeded[picks].sum(axis=1), 0.5)
    return costs.sum() / succeeded.sum(), resampled, int(succeeded.sum())


def targets_reached(runs: list[bbob_contestants.BbobRun]) -> int:
    """How many of the targets at least a fifth of the runs reach."""
    counts = sorted((len(run.hits) for run in runs), reverse=True)
    return counts[max(len(runs) // 5, 1) - 1]


def compare(
    jaxfit_runs: list[bbob_contestants.BbobRun], peer_runs: list[bbob_contestants.BbobRun]
) -> dict[str, Any]:
    level = min(targets_reached(jaxfit_runs), targets_reached(peer_runs)) - 1
    if level < 0:
        return {"target": "none is reached by both"}
    jaxfit_ert, jaxfit_samples, jaxfit_successes = expected_running_time(jaxfit_runs, level)
    peer_ert, peer_samples, peer_successes = expected_running_time(peer_runs, level)
    low, high = np.quantile(jaxfit_samples / peer_samples, [0.05, 0.95])
    return {
        "target": f"{bbob_contestants.TARGETS[level]:g}",
        "successes": f"{jaxfit_successes} and {peer_successes} of {len(jaxfit_runs)}",
        "jaxfit's ERT": jaxfit_ert,
        "the peer's ERT": peer_ert,
        "ratio": jaxfit_ert / peer_ert,
        "90% interval": f"{low:.2f} to {high:.2f}",
    }


def main() -> None:
    parser = harness.make_parser(__doc__, cap=4 * 3600)
    parser.add_argument("--dimension", type=int, default=5)
    parser.add_argument("--budget", type=int, default=10_000, help="a run's evaluations for each parameter")
    parser.add_argument("--seeds", type=int, default=1, help="runs on each instance")
    parser.add_argument("--functions", type=int, nargs="+", default=FUNCTIONS)
    parser.add_argument(
        "--contests",
        nargs="+",
        choices=CONTESTS,
        default=["cmaes", "de"],
        help="active-mean compares jaxfit's CMA-ES with and without that setting",
    )
    options = harness.start(parser)
    report, dimension = Report("bbob", options.quick), options.dimension
    functions, instances = (options.functions[:1], 2) if options.quick else (options.functions, INSTANCES)
    budget = dimension * options.budget

    @functools.cache
    def runs(side: Any, function: int) -> list[bbob_contestants.BbobRun]:
        return [
            bbob_contestants.run_contestant(
                side, bbob_contestants.BbobRun(function, instance, dimension, budget), 100 * seed + instance
            )
            for seed in range(options.seeds)
            for instance in range(1, instances + 1)
        ]

    report.say(f"Dimension {dimension}, {instances} instances, and at most {budget} evaluations in a run.")
    for contest in options.contests:
        ratios = []
        for function in functions:
            row = compare(*(runs(side, function) for side in CONTESTS[contest]))
            report.row({"contest": contest, "function": function} | row)
            if "ratio" in row:
                ratios.append(row["ratio"])
        if ratios:
            mean = np.exp(np.log(ratios).mean())
            report.say(
                f"{contest}: the ratios' geometric mean is {mean:.2f}, and the highest {max(ratios):.2f}."
            )
