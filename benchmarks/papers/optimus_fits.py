"""The four tutorials of the Optimus manual, by annealing and by replica exchange.

The problems are those that jaxfit's own manual defines, on its page of these tutorials.
"""

import re
import shutil
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

METHODS = ("ar-anneal", "ar-exchange")
PROBLEMS = ("phosphorelay", "polynomial", "terms", "vitamin-c")
OPTIMUS_SETTINGS = {"temperature": 1e-5, "temperature_step": 5e-9}
# Each evaluation of vitamin-c runs the program mopac, so these settings adapt after fewer steps.
VITAMIN_C_SETTINGS = {
    "ar-anneal": {"window": 10, "steps": 1500, "cycles": 4},
    "ar-exchange": {"window": 10, "exchange_every": 10},
}


def tutorial_definitions() -> dict[str, Any]:
    """Runs the first example of each tutorial, which defines its problem, and returns the variables."""
    [page] = (harness.ROOT / "docs").rglob("*optimus*.md")
    variables: dict[str, Any] = {"__name__": "__main__"}
    for section in page.read_text(encoding="utf-8").split("\n## ")[1:]:
        if example := re.search(r"```python\n(.*?)```", section, re.DOTALL):
            exec(example[1], variables)
    return variables


def tutorials() -> dict[str, tuple[float | None, Callable[..., Any]]]:
    """The target and the search of each tutorial. The best set of terms is unknown, so it gets a budget."""
    defined = tutorial_definitions()

    def phosphorelay(method: str, **options: Any) -> Any:
        return jaxfit.fit(defined["relay"], method, **options)

    def polynomial(method: str, **options: Any) -> Any:
        return jaxfit.anneal(defined["deviation"], np.ones(4), defined["change_one"], method, **options)

    def terms(method: str, **options: Any) -> Any:
        return jaxfit.anneal(
            defined["aic"], set(), defined["add_or_drop"], method, max_evals=15_000, **options
        )

    def vitamin_c(method: str, settings: dict[str, Any], **options: Any) -> Any:
        energy, move, angles = defined["heat_of_formation"], defined["turn"], {"phi": 180, "psi": 180}
        settings = VITAMIN_C_SETTINGS[method] | settings
        return jaxfit.anneal(
            energy, angles, move, method, workers=1, timeout=30, settings=settings, **options
        )

    return {
        "phosphorelay": (1.1e-3, phosphorelay),
        "polynomial": (defined["least_deviation"] + 1e-6, polynomial),
        "terms": (None, terms),
        "vitamin-c": (-233.1, vitamin_c),  # the Optimus manual's best angles give -233.104
    }


def summarise(results: list[Any], target: float | None) -> str:
    remark = ""
    if target is None:
        target, remark = min(result.best_value for result in results), ", the best of them"
    hits = sum(result.best_value <= target for result in results)
    return (
        f"{hits} of {len(results)} seeds reach {target:.8g}{remark}. The median run takes "
        f"{statistics.median(result.evaluations for result in results):.0f} evaluations and "
        f"{statistics.median(result.seconds for result in results):.3g} s."
    )


def main() -> None:
    parser = harness.make_parser(__doc__, cap=7200)
    parser.add_argument("--seeds", type=int, default=5, help="the number of runs by each method")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS[:3])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--max-time", type=float, default=300, help="the seconds of each run")
    parser.add_argument(
        "--manual", action="store_true", help="use the Optimus manual's absolute temperatures"
    )
    options = harness.start(parser)
    if "vitamin-c" in options.problems and not shutil.which("mopac"):
        parser.error("vitamin-c needs the program mopac")
    report, searches = Report("optimus_fits", options.quick), tutorials()
    report.say("The data of polynomial and terms are synthetic. CPU seconds leave out those of workers.")
    settings = OPTIMUS_SETTINGS if options.manual else {}
    shared_options = {"settings": settings, "max_time": options.max_time, "progress": False}
    for problem in options.problems[:1] if options.quick else options.problems:
        target, search = searches[problem]
        for method in options.methods:
            results = []
            for seed in range(1 if options.quick else options.seeds):
                began = time.process_time()
                result = search(method, seed=seed, target=target, **shared_options)
                results.append(result)
                row = {"problem": problem, "method": method, "seed": seed}
                row |= {"value": f"{result.best_value:.8g}", "evaluations": result.evaluations}
                report.row(row | {"s": result.seconds, "CPU s": time.process_time() - began})
            report.say(f"{problem}, {method}: {summarise(results, target)}")
