"""Gradients of the stiff problems at their default tolerances, against tight central differences."""

import sys

import numpy as np

import harness
import jaxfit
from report import Report
from stiff_cases import CASES, Points, free_parameters, populations

LIMIT, STEP, TIGHT_RTOL = 1e-5, 1e-4, 1e-12
STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}  # of fourth order


def errors(problem: jaxfit.Problem, points: Points, atol_per_rtol: float) -> dict[str, float]:
    """The worst relative error in norm, with respect to the parameters and to their logarithms."""
    gradient = problem.evaluate(points, gradient=True).gradient
    found, centres = (np.array([table[name] for name in points]).T for table in (gradient, points))
    on_log_scale = [parameter.scale == "log" for parameter in free_parameters(problem).values()]
    sizes = np.where(on_log_scale, centres, 1)
    steps = STEP * sizes[:, None] * np.eye(len(points))
    shifted = np.array([centres[:, None] + multiple * steps for multiple in STENCIL]).reshape(-1, len(points))
    tight = problem.replace(rtol=TIGHT_RTOL, atol=TIGHT_RTOL * atol_per_rtol, max_steps=10**6)
    values = tight.evaluate(dict(zip(points, shifted.T, strict=True))).value.reshape(-1, *centres.shape)
    expected = np.tensordot(list(STENCIL.values()), values, 1) / (STEP * sizes)

    def worst(weights: np.ndarray | float) -> float:
        error, size = np.linalg.norm([(found - expected) * weights, expected * weights], axis=-1)
        return float(np.max(error / size))

    return {"error, linear scale": worst(1.0), "error, search scale": worst(sizes)}


def main() -> None:
    parser = harness.arguments(__doc__, cap=300)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = harness.start(parser)
    report, passed = Report("stiff_gradients", options.quick), []
    count = 1 if options.quick else 3
    report.say(f"The worst relative error in norm, among {count} drawn near the optimum.")
    for name in options.cases[: 1 if options.quick else None]:
        problem = CASES[name].problem()
        points = populations(problem, count)["near"]
        found = errors(problem, points, CASES[name].atol_per_rtol)
        passed.append(all(error < LIMIT for error in found.values()))
        report.row({"case": name, "parameters": len(points), **found, f"under {LIMIT:g}": passed[-1]})
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
