"""Fits of the real gap-gene data for two minutes each, against the laboratory's own result."""

import harness
from report import Report

LABORATORY = 94161


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--max-time", type=float, help="of each fit; by default 120, or 15 with --quick")
    options = harness.start(parser)
    seeds, seconds = (1, options.max_time or 15) if options.quick else (5, options.max_time or 120)
    report, wins = Report("long_fits", options.quick), 0
    for seed in range(seeds):
        words = "--data", harness.CIRCUIT_FILE, "--max-time", seconds, "--seed", seed
        found = harness.run_jaxfit("fit", "gap-gene", *words, timeout=seconds + 120)
        wins += found["best_value"] is not None and found["best_value"] < LABORATORY
        keys = "best_value", "evaluations", "seconds", "compile_seconds"
        report.row({"seed": seed} | {key.replace("_", " "): found[key] for key in keys})
    report.say(f"{wins} of {seeds} seeds beat {LABORATORY} in {seconds:g} s.")


if __name__ == "__main__":
    main()
