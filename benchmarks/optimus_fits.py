"""The four tutorials of the Optimus manual, as docs/optimus-tutorials.md defines them, by both methods."""

import re
import shutil
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import harness
import jaxfit
from report import Report

PAGE = Path(__file__).resolve().parents[1] / "docs" / "optimus-tutorials.md"
METHODS = ("ar-anneal", "ar-exchange")
PROBLEMS = ("phosphorelay", "polynomial", "terms", "vitamin-c")
MANUAL = {"temperature": 1e-5, "temperature_step": 5e-9}
FEW_CALLS = {
    "ar-anneal": {"window": 10, "steps": 1500, "cycles": 4},
    "ar-exchange": {"window": 10, "exchange_every": 10},
}


def definitions() -> dict[str, Any]:
    """The first example of each tutorial defines it."""
    names: dict[str, Any] = {"__name__": "__main__"}
    for section in PAGE.read_text(encoding="utf-8").split("\n## ")[1:]:
        exec(re.findall(r"```python\n(.*?)```", section, re.DOTALL)[0], names)
    return names


def tutorials() -> dict[str, tuple[float | None, Callable[..., jaxfit.Result]]]:
    """Each one's target, and its search. The best set of terms is not known, so it gets a budget."""
    own = definitions()

    def phosphorelay(method: str, **options: Any) -> jaxfit.Result:
        return jaxfit.fit(own["relay"], method, **options)

    def polynomial(method: str, **options: Any) -> jaxfit.Result:
        return jaxfit.anneal(own["deviation"], np.ones(4), own["change_one"], method, **options)

    def terms(method: str, **options: Any) -> jaxfit.Result:
        return jaxfit.anneal(own["aic"], set(), own["add_or_drop"], method, max_evals=15_000, **options)

    def vitamin_c(method: str, settings: dict[str, Any], **options: Any) -> jaxfit.Result:
        problem = own["heat_of_formation"], {"phi": 180, "psi": 180}, own["turn"]
        return jaxfit.anneal(
            *problem, method, workers=1, timeout=30, settings=FEW_CALLS[method] | settings, **options
        )

    return {
        "phosphorelay": (1.1e-3, phosphorelay),
        "polynomial": (own["least_deviation"] + 1e-6, polynomial),
        "terms": (None, terms),
        "vitamin-c": (-233.1, vitamin_c),  # the manual's best angles give -233.104
    }


def main() -> None:
    parser = harness.arguments(__doc__, cap=7200)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS[:3])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--max-time", type=float, default=300, help="of one run, in seconds")
    parser.add_argument(
        "--manual", action="store_true", help="use its absolute temperatures and equal cycles"
    )
    options = harness.start(parser)
    if "vitamin-c" in options.problems and not shutil.which("mopac"):
        parser.error("vitamin-c needs the program mopac")
    report, searches = Report("optimus_fits", options.quick), tutorials()
    report.say(
        "The data of polynomial and terms are synthetic. With workers, CPU seconds are this process's only."
    )
    for problem in options.problems[:1] if options.quick else options.problems:
        target, search = searches[problem]
        for method in options.methods:
            settings, results = MANUAL if options.manual else {}, []
            for seed in range(1 if options.quick else options.seeds):
                began = time.process_time()
                result = search(
                    method,
                    settings=settings,
                    seed=seed,
                    target=target,
                    max_time=options.max_time,
                    progress=False,
                )
                results.append(result)
                row = {
                    "problem": problem,
                    "method": method,
                    "seed": seed,
                    "value": f"{result.best_value:.8g}",
                }
                times = {"s": result.seconds, "CPU s": time.process_time() - began}
                report.row(row | {"evaluations": result.evaluations} | times)
            goal = min(result.best_value for result in results) if target is None else target
            hits = sum(result.best_value <= goal for result in results)
            report.say(
                f"{problem}, {method}: {hits} of {len(results)} seeds reach {goal:.8g}"
                f"{', the best of them' * (target is None)}. The median run takes "
                f"{statistics.median(result.evaluations for result in results):.0f} evaluations and "
                f"{statistics.median(result.seconds for result in results):.3g} s."
            )


if __name__ == "__main__":
    main()
