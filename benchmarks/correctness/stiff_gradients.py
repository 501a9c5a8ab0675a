"""Gradients of four stiff problems at default tolerances, against central differences at tight ones.

The status is 1 at a relative error of 1e-5.
"""

import numpy as np

import jaxfit
from benchmarks.common import harness
from benchmarks.common.differences import STENCIL
from benchmarks.common.report import Report
from benchmarks.common.stiff_problems import STIFF_PROBLEMS, Points, free_parameters, populations

MAX_ERROR, STEP, TIGHT_RTOL = 1e-5, 1e-4, 1e-12


def gradient_errors(problem: jaxfit.Problem, points: Points, atol_per_rtol: float) -> dict[str, float]:
    """The worst relative error in norm, with respect to the parameters and to their logarithms."""
    gradient = problem.evaluate(points, gradient=True).gradient
    actual = np.column_stack([gradient[name] for name in points])  # [point, parameter]
    centres = np.column_stack(list(points.values()))
    on_log_scale = [parameter.scale == "log" for parameter in free_parameters(problem).values()]
    sizes = np.where(on_log_scale, centres, 1)
    # Each parameter of each point is shifted in turn: [offset, point, shifted parameter, parameter].
    steps = STEP * sizes[:, None] * np.eye(len(points))
    shifted = np.array([centres[:, None] + multiple * steps for multiple in STENCIL]).reshape(-1, len(points))
    tight = problem.replace(rtol=TIGHT_RTOL, atol=TIGHT_RTOL * atol_per_rtol, max_steps=10**6)
    values = tight.evaluate(dict(zip(points, shifted.T, strict=True))).value.reshape(-1, *centres.shape)
    expected = np.tensordot(list(STENCIL.values()), values, 1) / (STEP * sizes)

    def worst(weights: np.ndarray | float) -> float:
        error, size = np.linalg.norm([(actual - expected) * weights, expected * weights], axis=-1)
        return float(np.max(error / size))

    return {"error, linear scale": worst(1.0), "error, search scale": worst(sizes)}


def main() -> bool:
    parser = harness.make_parser(__doc__, cap=300)
    parser.add_argument("--cases", nargs="+", choices=STIFF_PROBLEMS, default=list(STIFF_PROBLEMS))
    options = harness.start(parser)
    report, passed = Report("stiff_gradients", options.quick), []
    count = 1 if options.quick else 3
    report.say(f"The worst relative error in norm, among {count} drawn near the optimum.")
    for name in options.cases[:1] if options.quick else options.cases:
        problem = STIFF_PROBLEMS[name].problem()
        points = populations(problem, count)["near"]
        errors = gradient_errors(problem, points, STIFF_PROBLEMS[name].atol_per_rtol)
        passed.append(all(error < MAX_ERROR for error in errors.values()))
        report.row({"case": name, "parameters": len(points), **errors, f"under {MAX_ERROR:g}": passed[-1]})
    return not all(passed)
