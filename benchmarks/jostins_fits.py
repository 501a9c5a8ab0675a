"""The evolution strategy and Lam's annealing on the real gap-gene data, to the published target."""

import time
from typing import Any

import harness
import jaxfit
from report import Report

TARGET = 108330
MOST_SECONDS = 900  # of one fit
SOLVING: dict[str, Any] = {"solver": "bosh3", "search_dtype": "float32"}
# All that differs from the defaults.
METHODS: dict[str, tuple[str, str, dict[str, Any]]] = {  # algorithm, the problem's `penalty`, settings
    "es": ("es", "cost", {"population": 500, "parents": 70}),
    "es-constrained": ("es", "constraint", {}),
    "lam": ("lam", "cost", {"quality": 1.2e-4, "chains": 8, "start_temperature": 1e5}),
}


def main() -> None:
    parser = harness.arguments(__doc__, cap=24 * 3600)
    parser.add_argument("--seeds", type=int, default=1, help="how many fits each method makes")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--max-time", type=float, default=MOST_SECONDS, help="of each fit")
    options = harness.start(parser)
    report = Report("jostins_fits", options.quick)
    budget = {"target": TARGET, "max_time": options.max_time, "max_evals": 1000 if options.quick else None}
    solving = {} if options.quick else SOLVING  # a second precision takes long to compile
    for method in options.methods[-1:] if options.quick else options.methods:
        algorithm, penalty, settings = METHODS[method]
        problem = jaxfit.models.gap_gene(harness.CIRCUIT_FILE, penalty=penalty).replace(**solving)
        report.say(f"`{algorithm}` with {settings}, on the problem with { {'penalty': penalty} | solving }:")
        values = []
        for seed in range(options.seeds):
            began = time.process_time()
            result = jaxfit.fit(problem, algorithm, settings=settings, seed=seed, progress=False, **budget)
            values.append(result.best_value)
            row = {"seed": seed, "stopped": result.stop_reason, "value": result.best_value}
            times = {"seconds": result.seconds, "CPU s": time.process_time() - began}
            report.row(row | {"evaluations": result.evaluations} | times)
        hits = sum(value <= TARGET for value in values)
        report.say(f"{hits} of {len(values)} seeds reach {TARGET}; the best value is {min(values):.0f}.")


if __name__ == "__main__":
    main()
