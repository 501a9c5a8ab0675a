"""Fits of the phosphorelay from random starts, to a root-mean-square deviation of 1e-6."""

import harness
import jaxfit
from report import Report

TARGET = 1e-6
MOST_SECONDS = 60  # of one fit


def main() -> None:
    options = harness.start(harness.arguments(__doc__))
    report, problem = Report("relay_fits", options.quick), jaxfit.models.phosphorelay()
    seeds, hits = 1 if options.quick else 10, 0
    for seed in range(seeds):
        result = jaxfit.fit(problem, seed=seed, target=TARGET, max_time=MOST_SECONDS, progress=False)
        hits += result.best_value < TARGET
        row = {"seed": seed, "value": result.best_value, "evaluations": result.evaluations}
        compiling = result.compile_seconds
        report.row(row | {"search s": result.seconds - compiling, "compile s": compiling})
    report.say(f"{hits} of {seeds} seeds get below {TARGET:g}.")


if __name__ == "__main__":
    main()
