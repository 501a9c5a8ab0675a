"""Fits of the delayed negative feedback loop from random starts, to Holck's sum of squares of 0.5."""

import statistics

import harness
import jaxfit
from report import Report

TARGET = 0.5
MOST_SECONDS = 30  # of one fit


def main() -> None:
    options = harness.start(harness.arguments(__doc__, cap=300))
    report, problem = Report("feedback_fits", options.quick), jaxfit.models.feedback()
    seeds, hits, searches = 3 if options.quick else 100, 0, []
    for seed in range(seeds):
        result = jaxfit.fit(problem, seed=seed, target=TARGET, max_time=MOST_SECONDS, progress=False)
        hits += result.best_value < TARGET
        searches.append(result.seconds - result.compile_seconds)
        row = {"seed": seed, "value": result.best_value, "evaluations": result.evaluations}
        report.row(row | {"search s": searches[-1], "compile s": result.compile_seconds})
    report.say(
        f"{hits} of {seeds} seeds get below {TARGET:g}. The median search takes "
        f"{statistics.median(searches):.2g} s, and the longest {max(searches):.2g} s."
    )


if __name__ == "__main__":
    main()
