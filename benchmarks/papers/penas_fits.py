"""The methods of Penas (2017) from random starts, on two published problems and a synthetic network."""

from typing import Any

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

TARGET = 1e-5  # of chi2, as in the thesis
MAX_SECONDS = 900  # for one fit
METHODS_BY_PROBLEM = {
    "circadian": ("ess", "de-ls"),
    "three_step_pathway": ("ess", "de-ls"),
    "signalling": ("ess",),
}


def main() -> None:
    parser = harness.make_parser(__doc__, cap=4 * 3600)
    parser.add_argument("names", nargs="*", help=f"by default, all of {', '.join(METHODS_BY_PROBLEM)}")
    parser.add_argument("--seeds", type=int, default=1, help="the number of fits by each method")
    options = harness.start(parser)
    if unknown := set(options.names) - set(METHODS_BY_PROBLEM):
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    report, results = Report("-".join(["penas_fits", *options.names]), options.quick), []
    for name in options.names or (["circadian"] if options.quick else METHODS_BY_PROBLEM):
        if name == "signalling":
            problem = jaxfit.models.signalling()
            target = problem.evaluate().value  # the AIC of the true network
        else:
            problem = jaxfit.read_problem(harness.SHARED / "problems" / name / "problem.yaml")
            problem, target = problem.replace(objective="chi2"), TARGET
        for algorithm in METHODS_BY_PROBLEM[name][:1] if options.quick else METHODS_BY_PROBLEM[name]:
            for seed in range(options.seeds):
                budget = {"max_evals": 20_000} if options.quick else {"max_time": MAX_SECONDS}
                result = jaxfit.fit(problem, algorithm, seed=seed, target=target, progress=False, **budget)
                results.append((name, result))
                row = {"problem": name, "method": algorithm, "seed": seed, "target": f"{target:.6g}"}
                row |= {"best value": f"{result.best_value:.6g}", "evaluations": result.evaluations}
                report.row(row | {"seconds": result.seconds, "compile s": result.compile_seconds})
    hits = sum(result.stop_reason == "target" for _, result in results)
    report.say(f"{hits} of {len(results)} runs reach their target.")
    if networks := [result for name, result in results if name == "signalling"]:
        compare_networks(report, networks)


def compare_networks(report: Report, results: list[jaxfit.Result]) -> None:
    """Compares the chosen gates with the true ones, and the AICs after refitting the real parameters."""
    problem = jaxfit.models.signalling()
    truth = {name: parameter.nominal for name, parameter in problem.parameters.items()}
    true_gates = set(problem.selected_gates())

    def refitted_aic(point: dict[str, Any]) -> float:
        switches = {name: point[name] for name, parameter in problem.parameters.items() if parameter.integer}
        reals = {name: value for name, value in point.items() if name not in switches}
        settings = {"max_iterations": 100}
        return jaxfit.fit(
            problem, "lm", fix=switches, start=reals, settings=settings, progress=False
        ).best_value

    report.say(
        f"The signalling data are synthetic. The true network has {len(true_gates)} gates and an AIC of "
        f"{problem.evaluate().value:.1f}, or {refitted_aic(truth):.1f} once it is refitted."
    )
    for result in results:
        gates = set(problem.selected_gates(result))
        row = {"seed": result.seed, "AIC": f"{result.best_value:.1f}"}
        row |= {
            "refitted": f"{refitted_aic(result.best_parameters):.1f}",
            "true gates": len(gates & true_gates),
        }
        wrong = {"false": gates - true_gates, "missing": true_gates - gates}
        report.row(row | {column: ", ".join(sorted(names)) or "none" for column, names in wrong.items()})
