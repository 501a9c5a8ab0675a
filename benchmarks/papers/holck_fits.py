"""CMA-ES on the two problems of Holck's thesis, from random starts. The data of both are synthetic."""

import statistics
from typing import Any

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

MAX_SECONDS = 900  # for one fit
FEEDBACK_TARGET = 0.5  # the sum of squares that the thesis reaches
RNAP_SEQUENCES = 10
RNAP_POPULATION = 32  # as in the thesis
NOISE_DRAWS = 32  # evaluations of rnap at the true parameters, from which its target is estimated


def fit_seeds(
    report: Report, name: str, problem: jaxfit.Problem, target: float, seeds: int, **options: Any
) -> None:
    results = []
    for seed in range(seeds):
        result = jaxfit.fit(problem, "cmaes", seed=seed, target=target, progress=False, **options)
        results.append(result)
        row = {"problem": name, "seed": seed, "value": result.best_value, "±": result.standard_error}
        report.row(row | {"evaluations": result.evaluations, "seconds": result.seconds})
    hits = sum(result.best_value <= target for result in results)
    times = [result.seconds for result in results]
    report.say(
        f"{name}: {hits} of {seeds} seeds reach {target:.3g}. The median run takes "
        f"{statistics.median(result.evaluations for result in results):.0f} evaluations and "
        f"{statistics.median(times):.3g} s, and the longest {max(times):.3g} s."
    )


def fit_rnap(report: Report, seeds: int, max_time: float, noise_draws: int) -> None:
    """The model is stochastic, so the target is the mean cost of the true parameters plus its SD."""
    problem = jaxfit.models.rnap(sequences=RNAP_SEQUENCES)
    costs = [problem.replace(seed=1 + draw).evaluate().value for draw in range(noise_draws)]
    mean, noise = statistics.mean(costs), statistics.stdev(costs)
    report.say(f"{problem.note} The true parameters cost {mean:.3g}, with a noise (SD) of {noise:.2g}.")
    settings = {"population": RNAP_POPULATION}
    fit_seeds(report, "rnap", problem, mean + noise, seeds, max_time=max_time, settings=settings)


def main() -> None:
    parser = harness.make_parser(__doc__, cap=4 * 3600)
    parser.add_argument("--problem", choices=["feedback", "rnap"], help="by default both")
    parser.add_argument("--seeds", type=int, help="by default 100 for feedback, and 5 for rnap")
    parser.add_argument("--max-time", type=float, default=MAX_SECONDS, help="the seconds of each fit of rnap")
    options = harness.start(parser)
    report = Report("holck_fits", options.quick)
    chosen = options.problem or ("feedback" if options.quick else "both")
    if chosen in ("feedback", "both"):
        seeds = options.seeds or (2 if options.quick else 100)
        max_time = 10 if options.quick else MAX_SECONDS
        fit_seeds(report, "feedback", jaxfit.models.feedback(), FEEDBACK_TARGET, seeds, max_time=max_time)
    if chosen in ("rnap", "both"):
        if options.quick:
            fit_rnap(report, options.seeds or 1, max_time=5, noise_draws=3)
        else:
            fit_rnap(report, options.seeds or 5, options.max_time, NOISE_DRAWS)
