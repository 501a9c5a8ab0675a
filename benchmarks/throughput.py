"""Members a second against vmap(diffeqsolve) with Tsit5, each side at its best tolerance and batch size."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import harness
from report import Report
from throughput_cases import CASES, Case

LIMIT, CHECKED = 1e-3, 256  # the worst relative error of chi2 over so many members
REFERENCE_TOLERANCE = 1e-10
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


class Stock:
    """The tolerance is an argument, so one program for each batch size serves them all."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._programs: dict[tuple[int, bool], Callable[..., Any]] = {}

    def __call__(
        self, population: np.ndarray, tolerance: float, batch: int, wide: bool = False
    ) -> np.ndarray:
        if (batch, wide) not in self._programs:
            options = WIDE_VECTORS if wide else None
            self._programs[batch, wide] = jax.jit(self._case.stock_chi2, compiler_options=options)
        program = self._programs[batch, wide]
        return np.concatenate([program(part, tolerance) for part in _batches(population, batch)])


class Ours:
    def __init__(self, case: Case, solver: str) -> None:
        self._at = functools.cache(lambda tol: case.problem.replace(rtol=tol, atol=tol, solver=solver))

    def __call__(self, population: np.ndarray, tolerance: float, batch: int) -> np.ndarray:
        problem = self._at(tolerance)
        tables = (dict(zip(problem.parameters, part.T, strict=True)) for part in _batches(population, batch))
        return np.concatenate([problem.evaluate(table).chi2 for table in tables])


def _batches(population: np.ndarray, size: int) -> list[np.ndarray]:
    return [population[first : first + size] for first in range(0, len(population), size)]


def loosest_tolerance(error_at: Callable[[float], float], fine: bool) -> tuple[float, float]:
    """With its error: the first decade that is accurate enough, or else some quarter decades above it."""
    error_at = functools.cache(error_at)
    decade = next((decade for decade in range(2, 10) if error_at(10.0**-decade) < LIMIT), None)
    if decade is None:
        raise SystemExit(f"No tolerance brings the error under {LIMIT:g}.")
    candidates = (10.0 ** (above - decade) for above in ((0.75, 0.5, 0.25, 0) if fine else (0,)))
    return next((tolerance, error_at(tolerance)) for tolerance in candidates if error_at(tolerance) < LIMIT)


def compare(case: Case, solver: str, quick: bool) -> dict[str, Any]:
    stock, ours = Stock(case), Ours(case, solver)
    population, checked = case.population[: CHECKED if quick else None], case.population[:CHECKED]
    usual = case.stock_batches[1]
    exact = stock(checked, REFERENCE_TOLERANCE, usual)

    def tuned(side: Callable[..., np.ndarray], batch: int) -> tuple[float, float]:
        return loosest_tolerance(
            lambda tol: float(abs(side(checked, tol, batch) / exact - 1).max()), not quick
        )

    def timed(side: Callable[..., np.ndarray], *settings: Any) -> Callable[[], float]:
        side(population[: settings[1]], *settings)  # compiles
        return lambda: harness.cpu_seconds(lambda: side(population, *settings))

    (their_tolerance, their_error), (our_tolerance, our_error) = tuned(stock, usual), tuned(ours, CHECKED)
    batches = [usual] if quick else case.stock_batches
    theirs = {("diffrax", batch, False): timed(stock, their_tolerance, batch) for batch in batches}
    if not quick:
        trial = harness.least_seconds(theirs, 1)
        fastest = min(trial, key=trial.__getitem__)[1]
        theirs["diffrax", fastest, True] = timed(stock, their_tolerance, fastest, True)
    own = {("jaxfit", batch): timed(ours, our_tolerance, batch) for batch in {CHECKED, len(population)}}
    seconds = harness.least_seconds(theirs | own, 1 if quick else 3)
    their_best, our_best = (min(side, key=seconds.__getitem__) for side in (theirs, own))
    return {
        "diffrax tolerance": their_tolerance,
        "diffrax error": their_error,
        "diffrax batch": their_best[1],
        "diffrax members/s": len(population) / seconds[their_best],
        "jaxfit tolerance": our_tolerance,
        "jaxfit error": our_error,
        "jaxfit batch": our_best[1],
        "jaxfit members/s": len(population) / seconds[our_best],
        "ratio": seconds[their_best] / seconds[our_best],
    }


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--models", nargs="+", choices=CASES, help="by default all, or one with --quick")
    parser.add_argument("--solver", default="auto", help="jaxfit's")
    options = harness.start(parser, EQX_ON_ERROR="off")  # spares diffrax its run-time checks
    jax.config.update("jax_enable_x64", True)
    report = Report("throughput", options.quick)
    for name in options.models or (["lotka-volterra"] if options.quick else CASES):
        report.row({"model": name} | compare(CASES[name](), options.solver, options.quick))


if __name__ == "__main__":
    main()
