"""Members a second on non-stiff problems, against diffrax's `vmap(diffeqsolve)` with Tsit5.

Each side runs at its fastest batch size, and at the loosest tolerance that meets the same accuracy.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.simulation.diffrax_cases import CASES, DiffraxCase

MAX_ERROR = 1e-3  # for the relative error of chi2 of each checked member
CHECKED_MEMBERS = 256
REFERENCE_TOLERANCE = 1e-10
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


class DiffraxSide:
    """Computes chi2 with diffrax. The tolerance is an argument of the program, so it needs no recompiling."""

    def __init__(self, case: DiffraxCase) -> None:
        self._case = case
        self._programs: dict[tuple[int, bool], Callable[..., Any]] = {}

    def __call__(
        self, population: np.ndarray, tolerance: float, batch: int, wide: bool = False
    ) -> np.ndarray:
        if (batch, wide) not in self._programs:
            options = WIDE_VECTORS if wide else None
            self._programs[batch, wide] = jax.jit(self._case.diffrax_chi2, compiler_options=options)
        program = self._programs[batch, wide]
        return np.concatenate([program(members, tolerance) for members in _batches(population, batch)])


class JaxfitSide:
    """Computes chi2 with `Problem.evaluate`."""

    def __init__(self, case: DiffraxCase, solver: str) -> None:
        self._problem_at = functools.cache(
            lambda tolerance: case.problem.replace(rtol=tolerance, atol=tolerance, solver=solver)
        )

    def __call__(self, population: np.ndarray, tolerance: float, batch: int) -> np.ndarray:
        problem = self._problem_at(tolerance)
        tables = (
            dict(zip(problem.parameters, members.T, strict=True)) for members in _batches(population, batch)
        )
        return np.concatenate([problem.evaluate(table).chi2 for table in tables])


def _batches(population: np.ndarray, size: int) -> list[np.ndarray]:
    return [population[first : first + size] for first in range(0, len(population), size)]


def loosest_tolerance(error_at: Callable[[float], float], fine: bool) -> tuple[float, float]:
    """The loosest tolerance that is accurate enough, with its error: to a decade, or a quarter if `fine`."""
    error_at = functools.cache(error_at)
    decade = next((decade for decade in range(2, 10) if error_at(10.0**-decade) < MAX_ERROR), None)
    if decade is None:
        raise SystemExit(f"No tolerance brings the error under {MAX_ERROR:g}.")
    offsets = (0.75, 0.5, 0.25, 0) if fine else (0,)
    candidates = (10.0 ** (offset - decade) for offset in offsets)
    return next(
        (tolerance, error_at(tolerance)) for tolerance in candidates if error_at(tolerance) < MAX_ERROR
    )


def compare(case: DiffraxCase, solver: str, quick: bool) -> dict[str, Any]:
    diffrax_side, jaxfit_side = DiffraxSide(case), JaxfitSide(case, solver)
    checked = case.population[:CHECKED_MEMBERS]
    population = checked if quick else case.population
    default_batch = case.diffrax_batch_sizes[1]
    reference = diffrax_side(checked, REFERENCE_TOLERANCE, default_batch)

    def tuned(side: Callable[..., np.ndarray], batch: int) -> tuple[float, float]:
        return loosest_tolerance(
            lambda tolerance: float(abs(side(checked, tolerance, batch) / reference - 1).max()), not quick
        )

    def timed(side: Callable[..., np.ndarray], tolerance: float, batch: int, **options: Any) -> Callable:
        side(population[:batch], tolerance, batch, **options)  # compiles
        return lambda: harness.cpu_seconds(lambda: side(population, tolerance, batch, **options))

    diffrax_tolerance, diffrax_error = tuned(diffrax_side, default_batch)
    jaxfit_tolerance, jaxfit_error = tuned(jaxfit_side, CHECKED_MEMBERS)
    # Runs are keyed by a label and a batch size.
    batches = [default_batch] if quick else case.diffrax_batch_sizes
    diffrax_runs = {("diffrax", batch): timed(diffrax_side, diffrax_tolerance, batch) for batch in batches}
    if not quick:
        trial = harness.best_times(diffrax_runs, 1)
        _, fastest_batch = min(trial, key=trial.get)
        diffrax_runs["wide vectors", fastest_batch] = timed(
            diffrax_side, diffrax_tolerance, fastest_batch, wide=True
        )
    jaxfit_runs = {
        ("jaxfit", batch): timed(jaxfit_side, jaxfit_tolerance, batch)
        for batch in {CHECKED_MEMBERS, len(population)}
    }
    seconds = harness.best_times(diffrax_runs | jaxfit_runs, 1 if quick else 3)
    diffrax_best, jaxfit_best = min(diffrax_runs, key=seconds.get), min(jaxfit_runs, key=seconds.get)
    return {
        "diffrax tolerance": diffrax_tolerance,
        "diffrax error": diffrax_error,
        "diffrax batch": diffrax_best[1],
        "diffrax members/s": len(population) / seconds[diffrax_best],
        "jaxfit tolerance": jaxfit_tolerance,
        "jaxfit error": jaxfit_error,
        "jaxfit batch": jaxfit_best[1],
        "jaxfit members/s": len(population) / seconds[jaxfit_best],
        "ratio": seconds[diffrax_best] / seconds[jaxfit_best],
    }


def main() -> None:
    parser = harness.make_parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=CASES, help="by default all, or one with --quick")
    parser.add_argument("--solver", default="auto", help="jaxfit's solver")
    options = harness.start(parser, EQX_ON_ERROR="off")  # spares diffrax its run-time checks
    jax.config.update("jax_enable_x64", True)
    report = Report("diffrax_speed", options.quick)
    for name in options.models or (["lotka-volterra"] if options.quick else CASES):
        report.row({"model": name} | compare(CASES[name](), options.solver, options.quick))
