"""The evaluations that CMA-ES and DE need on six BBOB functions, beside pycma and SciPy.

The expected running time (ERT) is all evaluations, those of failed runs too, over the number of runs that
reach a target. The target is the hardest of 10, 1, ..., 1e-8 above the optimum that a fifth of the runs of
both sides reach. On the rugged functions an ERT of 15 runs is far from exact, so each ratio has an interval.
"""

import functools
from typing import Any

import numpy as np

import bbob_sides as sides
import harness
from report import Report

FUNCTIONS, INSTANCES = (8, 15, 17, 19, 20, 22), 15
RESAMPLES = 2000
CONTESTS: dict[str, tuple[Any, Any]] = {
    "cmaes": (sides.our_cmaes, sides.pycma),
    "de": (sides.our_de, sides.scipy_de),
    "active-mean": (functools.partial(sides.our_cmaes, active_mean=True), sides.our_cmaes),
}


def running_times(trials: list[sides.Trial], level: int) -> tuple[float, np.ndarray, int]:
    """The ERT, that of each bootstrap sample of the runs, and the number of successes."""
    hit = np.array([len(trial.hits) > level for trial in trials])
    spent = np.array([[*trial.hits, trial.spent][min(level, len(trial.hits))] for trial in trials])
    picks = np.random.default_rng(spent).integers(len(trials), size=(RESAMPLES, len(trials)))
    resampled = spent[picks].sum(axis=1) / np.maximum(hit[picks].sum(axis=1), 0.5)
    return spent.sum() / hit.sum(), resampled, int(hit.sum())


def compared(ours: list[sides.Trial], theirs: list[sides.Trial]) -> dict[str, Any]:
    reached = min(
        sorted(len(trial.hits) for trial in side)[-max(len(side) // 5, 1)] for side in (ours, theirs)
    )
    if not reached:
        return {"target": "none is reached by both"}
    (own, own_samples, own_hits), (other, samples, hits) = (
        running_times(side, reached - 1) for side in (ours, theirs)
    )
    low, high = np.quantile(own_samples / samples, [0.05, 0.95])
    return {
        "target": f"{sides.TARGETS[reached - 1]:g}",
        "successes": f"{own_hits} and {hits} of {len(ours)}",
        "our ERT": own,
        "their ERT": other,
        "ratio": own / other,
        "90% interval": f"{low:.2f} to {high:.2f}",
    }


def main() -> None:
    parser = harness.arguments(__doc__, cap=4 * 3600)
    parser.add_argument("--dimension", type=int, default=5)
    parser.add_argument("--budget", type=int, default=10_000, help="a run's evaluations for each parameter")
    parser.add_argument("--seeds", type=int, default=1, help="runs on each instance")
    parser.add_argument("--functions", type=int, nargs="+", default=FUNCTIONS)
    parser.add_argument(
        "--contests",
        nargs="+",
        choices=CONTESTS,
        default=["cmaes", "de"],
        help="active-mean sets our CMA-ES with that setting against ours without",
    )
    options = harness.start(parser)
    report, n = Report("bbob", options.quick), options.dimension
    functions, instances = (options.functions[:1], 2) if options.quick else (options.functions, INSTANCES)
    budget = n * options.budget

    @functools.cache
    def trials(side: Any, function: int) -> list[sides.Trial]:
        return [
            sides.run(side, sides.Trial(function, instance, n, budget), 100 * seed + instance)
            for seed in range(options.seeds)
            for instance in range(1, instances + 1)
        ]

    report.say(f"Dimension {n}, {instances} instances, and at most {budget} evaluations in a run.")
    for contest in options.contests:
        ratios = []
        for function in functions:
            row = compared(*(trials(side, function) for side in CONTESTS[contest]))
            report.row({"contest": contest, "function": function} | row)
            ratios += [row["ratio"]] if "ratio" in row else []
        if ratios:
            mean = np.exp(np.log(ratios).mean())
            report.say(
                f"{contest}: the ratios' geometric mean is {mean:.2f}, and the highest {max(ratios):.2f}."
            )


if __name__ == "__main__":
    main()
