"""Fits of published PEtab problems from random starts, with default settings, to their known values."""

import harness
from report import Report

# The best known negative log-likelihoods (Grein et al. 2026), to be met within 0.1 in 10 minutes.
LIKELIHOODS = {"Boehm": 138.222, "Bruno": -46.688, "Sneyd": -319.792, "Crauste": 190.457, "Zheng": -293.714}
# The values of chi2 to reach (Penas et al. 2017), in 20 minutes.
SQUARES = {
    "circadian": 1e-5,
    "biopredyn_b2": 250,
    "biopredyn_b4": 55,
    "biopredyn_b5": 4200,
    "three_step_pathway": 1e-5,
}


def main() -> None:
    parser = harness.arguments(__doc__, cap=3 * 3600)
    parser.add_argument("names", nargs="*", help="by default, all problems")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    options = harness.start(parser)
    names = options.names or [*LIKELIHOODS, *SQUARES][: 1 if options.quick else None]
    report, hits = Report("-".join(["published_fits", *options.names]), options.quick), 0
    for name in names:
        if name in LIKELIHOODS:
            [path] = harness.SHARED.glob(f"petab_collection/{name}_*/*.yaml")
            target, seconds, words = LIKELIHOODS[name] + 0.1, 600, []
        else:
            path = harness.SHARED / "problems" / name / "problem.yaml"
            target, seconds, words = SQUARES[name], 1200, ["--objective", "chi2"]
        for seed in options.seeds:
            budget = "--target", target, "--max-time", seconds, "--seed", seed
            found = harness.run_jaxfit("fit", path, *words, *budget, timeout=seconds + 120)
            hits += found["stop_reason"] == "target"
            cells = {
                "problem": name,
                "seed": seed,
                "target": f"{target:.6g}",
                "best value": f"{found['best_value']:.6g}",
            }
            report.row(
                cells
                | {key.replace("_", " "): found[key] for key in ("evaluations", "seconds", "compile_seconds")}
            )
    report.say(f"{hits} of {len(names) * len(options.seeds)} runs reach their target.")


if __name__ == "__main__":
    main()
