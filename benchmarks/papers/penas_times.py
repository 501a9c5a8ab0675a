"""The time of the default fit to the targets of Penas (2017), from random starts and an empty cache.

The thesis's times are from other hardware, and are for scale only. The bounds of circadian, B3 and B4 are
centred on the true values, which flatters `auto` unless they are `--shifted`. The NF-kB problem here has one
experiment where the thesis names two.
"""

import tempfile
from typing import Any, NamedTuple

import numpy as np

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report


class ThesisResult(NamedTuple):
    """A target, and the mean seconds to it on other hardware, from the thesis's tables 2.5 and 3.1."""

    target: float
    on_one_core: float | None
    on_ten_cores: float


PROBLEMS = {
    "circadian": ThesisResult(1e-5, 6.46, 2.50),
    "three_step_pathway": ThesisResult(1e-5, 202, 32.0),
    "nfkb": ThesisResult(1e-2, 91.4, 6.55),
    "biopredyn_b2": ThesisResult(250, 10344, 1694),
    "biopredyn_b4": ThesisResult(55, 39257, 343),
    "biopredyn_b5": ThesisResult(4200, 1874, 658),
    "biopredyn_b6": ThesisResult(108330, 20436, 2177),
    "biopredyn_b3": ThesisResult(0.37, None, 229888),
}


def problem_arguments(name: str) -> tuple[Any, ...]:
    if name == "biopredyn_b6":
        return "gap-gene", "--data", harness.CIRCUIT_FILE
    return harness.SHARED / "problems" / name / "problem.yaml", "--objective", "chi2"


def shifted_bounds(name: str, seed: int) -> list[str]:
    """Return options that shift each parameter's bounds on log scale, and keep their ratio.

    The nominal value gets a random place between them, so their middle says nothing of the optimum.
    """
    if name == "biopredyn_b6":  # its bounds are not made from nominal values
        return []
    generator, options = np.random.default_rng(seed), []
    for key, parameter in jaxfit.read_problem(problem_arguments(name)[0]).parameters.items():
        if not parameter.fixed and parameter.lower > 0:
            ratio = parameter.upper / parameter.lower
            lower = parameter.nominal / ratio ** generator.uniform()
            options += ["--bounds", f"{key}={lower}:{lower * ratio}"]
    return options


def main() -> None:
    parser = harness.make_parser(__doc__, cap=3 * 3600)
    parser.add_argument("names", nargs="*", help=f"by default, all of {', '.join(PROBLEMS)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--limit", type=float, default=1200, help="the seconds of one fit")
    parser.add_argument("--shifted", action="store_true", help="shift the bounds at random")
    options = harness.start(parser)
    names = options.names or (["circadian"] if options.quick else list(PROBLEMS))
    if unknown := set(names) - set(PROBLEMS):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    title = "penas_times-shifted" if options.shifted else "penas_times"
    report = Report("-".join([title, *options.names]), options.quick)
    for name in names:
        published = PROBLEMS[name]
        for seed in options.seeds:
            arguments = [*problem_arguments(name), *(shifted_bounds(name, seed) if options.shifted else ())]
            arguments += "--target", published.target, "--time-limit", options.limit, "--seed", seed
            with tempfile.TemporaryDirectory() as empty_cache:
                variables = {"JAXFIT_CACHE": empty_cache}
                result = harness.run_jaxfit(
                    "fit", *arguments, timeout=options.limit + 600, variables=variables
                )
            cells = {
                "problem": name,
                "seed": seed,
                "target": f"{published.target:g}",
                "stopped": result["stop_reason"],
                "best value": None if result["best_value"] is None else f"{result['best_value']:.6g}",
                "evaluations": result["evaluations"],
                "search s": result["seconds"] - result["compile_seconds"],
                "command s": result["command_seconds"],
                "thesis, one core": published.on_one_core,
                "thesis, ten cores": published.on_ten_cores,
            }
            report.row(cells)
