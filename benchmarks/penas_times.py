"""The default fit of the problems of Penas (2017), from random starts, to the thesis's values of chi2."""

from typing import Any, NamedTuple

import harness
from report import Report


class Published(NamedTuple):
    """Mean seconds, from the thesis's tables 2.5 and 3.1. They are of other hardware."""

    target: float
    on_one_core: float | None
    on_ten_cores: float


PROBLEMS = {
    "circadian": Published(1e-5, 6.46, 2.50),
    "three_step_pathway": Published(1e-5, 202, 32.0),
    "nfkb": Published(1e-2, 91.4, 6.55),
    "biopredyn_b2": Published(250, 10344, 1694),
    "biopredyn_b4": Published(55, 39257, 343),
    "biopredyn_b5": Published(4200, 1874, 658),
    "biopredyn_b6": Published(108330, 20436, 2177),
    "biopredyn_b3": Published(0.37, None, 229888),
}
LIMIT = 1200  # seconds


def words_for(name: str) -> tuple[Any, ...]:
    if name == "biopredyn_b6":
        return "gap-gene", "--data", harness.CIRCUIT_FILE
    return harness.SHARED / "problems" / name / "problem.yaml", "--objective", "chi2"


def main() -> None:
    parser = harness.arguments(__doc__, cap=3 * 3600)
    parser.add_argument("names", nargs="*", help=f"by default, all of {', '.join(PROBLEMS)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    options = harness.start(parser)
    names = options.names or [*PROBLEMS][: 1 if options.quick else None]
    if unknown := set(names) - set(PROBLEMS):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    report = Report("-".join(["penas_times", *options.names]), options.quick)
    for name in names:
        published = PROBLEMS[name]
        for seed in options.seeds:
            budget = "--target", published.target, "--max-time", LIMIT, "--seed", seed
            found = harness.run_jaxfit("fit", *words_for(name), *budget, timeout=LIMIT + 600)
            cells = {
                "problem": name,
                "seed": seed,
                "target": f"{published.target:g}",
                "stopped": found["stop_reason"],
                "best value": found["best_value"] and f"{found['best_value']:.6g}",
                "evaluations": found["evaluations"],
                "search s": found["seconds"] - found["compile_seconds"],
                "command s": found["command_seconds"],
                "thesis, one core": published.on_one_core,
                "thesis, ten cores": published.on_ten_cores,
            }
            report.row(cells)


if __name__ == "__main__":
    main()
