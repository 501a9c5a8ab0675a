"""CMA-ES on the two problems of Holck's thesis, from random starts. The data of both are synthetic."""

import statistics
from typing import Any

import harness
import jaxfit
from feedback_fits import TARGET
from report import Report

MOST_SECONDS = 900  # of one fit
SEQUENCES, DRAWS = 10, 32
POPULATION = 32  # for rnap, as in the thesis


def fit_seeds(
    report: Report, name: str, problem: Any, target: float, seeds: int, seconds: float, **settings: Any
) -> None:
    results = []
    for seed in range(seeds):
        result = jaxfit.fit(
            problem, "cmaes", settings=settings, seed=seed, target=target, max_time=seconds, progress=False
        )
        results.append(result)
        row = {"problem": name, "seed": seed, "value": result.best_value, "±": result.standard_error}
        report.row(row | {"evaluations": result.evaluations, "seconds": result.seconds})
    hits, times = sum(one.best_value <= target for one in results), [one.seconds for one in results]
    report.say(
        f"{name}: {hits} of {seeds} seeds reach {target:.3g}. The median run takes "
        f"{statistics.median(one.evaluations for one in results):.0f} evaluations and "
        f"{statistics.median(times):.3g} s, and the longest {max(times):.3g} s."
    )


def main() -> None:
    parser = harness.arguments(__doc__, cap=4 * 3600)
    parser.add_argument("--problem", choices=["feedback", "rnap"], help="by default, both")
    parser.add_argument("--seeds", type=int, help="by default 100 for feedback, and 5 for rnap")
    parser.add_argument("--max-time", type=float, default=MOST_SECONDS, help="of each fit of rnap")
    options = harness.start(parser)
    report, quick = Report("holck_fits", options.quick), options.quick
    if options.problem != "rnap":
        seeds = options.seeds or (2 if quick else 100)
        fit_seeds(report, "feedback", jaxfit.models.feedback(), TARGET, seeds, 10 if quick else MOST_SECONDS)
    if options.problem == "rnap" or not (options.problem or quick):
        problem = jaxfit.models.rnap(sequences=SEQUENCES)
        costs = [problem.replace(seed=1 + draw).evaluate().value for draw in range(3 if quick else DRAWS)]
        mean, noise = statistics.mean(costs), statistics.stdev(costs)
        report.say(f"{problem.note} The true parameters cost {mean:.3g}, with a noise (SD) of {noise:.2g}.")
        seeds = options.seeds or (1 if quick else 5)
        fit_seeds(
            report,
            "rnap",
            problem,
            mean + noise,
            seeds,
            5 if quick else options.max_time,
            population=POPULATION,
        )


if __name__ == "__main__":
    main()
