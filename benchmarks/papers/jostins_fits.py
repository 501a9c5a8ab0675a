"""The evolution strategy and Lam's annealing on the real gap-gene data, to the published target."""

import time
from typing import Any, NamedTuple

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

TARGET = 108330
MAX_SECONDS = 900  # for one fit
SOLVER_OPTIONS: dict[str, Any] = {"solver": "bosh3", "search_dtype": "float32"}
QUICK_TARGET, QUICK_MAX_EVALS = 1_000_000, 20_000


class Method(NamedTuple):
    algorithm: str
    penalty: str  # whether the problem counts its penalty as a cost or as a constraint
    settings: dict[str, Any]  # all that differ from the algorithm's defaults


METHODS = {
    "es": Method("es", "cost", {"population": 500, "parents": 70}),
    "es-constrained": Method("es", "constraint", {}),
    "lam": Method("lam", "cost", {"quality": 1.2e-4, "chains": 8, "start_temperature": 1e5}),
}


def main() -> None:
    parser = harness.make_parser(__doc__, cap=24 * 3600)
    parser.add_argument("--seeds", type=int, default=1, help="the number of fits by each method")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--max-time", type=float, default=MAX_SECONDS, help="the seconds of each fit")
    options = harness.start(parser)
    report = Report("jostins_fits", options.quick)
    names, target, max_evals, solver_options = options.methods, TARGET, None, SOLVER_OPTIONS
    if options.quick:
        names, target, max_evals = names[-1:], QUICK_TARGET, QUICK_MAX_EVALS
        solver_options = {}  # a second precision takes long to compile
    budget = {"target": target, "max_time": options.max_time, "max_evals": max_evals}
    for name in names:
        algorithm, penalty, settings = METHODS[name]
        problem = jaxfit.models.gap_gene(harness.CIRCUIT_FILE, penalty=penalty).replace(**solver_options)
        problem_options = {"penalty": penalty} | solver_options
        report.say(f"`{algorithm}` with {settings}, on the problem with {problem_options}:")
        values = []
        for seed in range(options.seeds):
            began = time.process_time()
            result = jaxfit.fit(problem, algorithm, settings=settings, seed=seed, progress=False, **budget)
            values.append(result.best_value)
            row = {"seed": seed, "stopped": result.stop_reason, "value": result.best_value}
            times = {"seconds": result.seconds, "CPU s": time.process_time() - began}
            report.row(row | {"evaluations": result.evaluations} | times)
        hits = sum(value <= target for value in values)
        report.say(f"{hits} of {len(values)} seeds reach {target}; the best value is {min(values):.0f}.")
