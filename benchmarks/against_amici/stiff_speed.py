"""Values and gradients a second of four stiff models, against AMICI at equal error in chi2.

AMICI's time is its own count of CPU time, in the fastest of its modes of differentiation. jaxfit is timed
through the whole of `Problem.evaluate`, at the two decades of tolerance whose median errors enclose AMICI's,
and its time is interpolated between them. Failures count for both sides, with their time. The tolerances are
not matched on the gradient.
"""

import argparse
import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.against_amici.matching import interpolate, matching_tolerances
from benchmarks.against_amici.stiff_evaluators import AmiciChi2, Chi2Values, JaxfitChi2
from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.common.stiff_problems import (
    STIFF_PROBLEMS,
    Points,
    StiffProblem,
    free_parameters,
    populations,
)
from benchmarks.peers.environment import PeerWorker

REFERENCE_RTOL, REFERENCE_GRADIENT_RTOL = 1e-11, 1e-9
SAMPLE_SIZE = 8  # members whose gradients are checked, or that are evaluated one at a time
AMICI_MODES = {"value": ["value"], "gradient": ["forward", "staggered", "adjoint"]}


def select_members(points: Points, rows: Any) -> Points:
    return {name: values[rows] for name, values in points.items()}


def median_error(errors: np.ndarray, *answers: Chi2Values) -> float:
    """The median over the members for which the reference and all these answers exist."""
    usable = np.isfinite(errors) & ~np.any([answer.failed[: len(errors)] for answer in answers], axis=0)
    return max(float(np.median(errors[usable])), 1e-16) if usable.any() else math.nan


class StiffContest:
    """Both sides on one problem. AMICI keeps one tolerance, and jaxfit's is matched to its error."""

    def __init__(self, case: StiffProblem, amici: AmiciChi2, options: argparse.Namespace) -> None:
        self.case, self.amici, self.jaxfit = case, amici, JaxfitChi2(case, options.solver)
        self.rtol, self.rounds = options.rtol, options.rounds

    def check(self) -> dict[str, float]:
        """Asserts that both sides compute the objective of reference.tsv, and returns their errors."""
        points, expected = self.case.known_values()
        errors = {}
        for name, side in {"AMICI": self.amici, "jaxfit": self.jaxfit}.items():
            chi2 = side(points, "value", 1e-10).chi2
            np.testing.assert_allclose(chi2, expected, rtol=1e-6, atol=1e-10, err_msg=name)
            errors[f"{name} against reference.tsv"] = float(max(abs(chi2 - expected) / (expected + 1e-4)))
        return errors

    def compare(self, points: Points, quantity: str, also_singly: bool) -> dict[str, Any]:
        """The row for one population. `quantity` is `value` or `gradient`."""
        reference = self.amici(points, "value", REFERENCE_RTOL).chi2
        mode, amici_answer = self.fastest_mode(points, quantity)
        jaxfit_at = functools.cache(lambda rtol: self.jaxfit(points, quantity, rtol))

        def error(answer: Chi2Values, rtol: float) -> float:
            return median_error(abs(answer.chi2 / reference - 1), amici_answer, jaxfit_at(rtol))

        weights = matching_tolerances(
            lambda rtol: error(jaxfit_at(rtol), rtol) / error(amici_answer, rtol), self.rtol
        )
        amici_seconds, jaxfit_seconds = self.seconds([points], mode, quantity, weights)
        row = {
            "members": len(reference),
            "AMICI mode": mode,
            "AMICI error": interpolate(weights, lambda rtol: error(amici_answer, rtol)),
            "jaxfit error": interpolate(weights, lambda rtol: error(jaxfit_at(rtol), rtol)),
            "jaxfit rtol": interpolate(weights, float),
            "AMICI failed": int(amici_answer.failed.sum()),
            "jaxfit failed": max(int(jaxfit_at(rtol).failed.sum()) for rtol in weights),
            "AMICI ms": 1e3 * amici_seconds / len(reference),
            "jaxfit ms": 1e3 * jaxfit_seconds / len(reference),
            "ratio": amici_seconds / jaxfit_seconds,
            "ratio, batch of one": None,
        }
        if also_singly:
            singles = [select_members(points, [member]) for member in range(min(SAMPLE_SIZE, len(reference)))]
            self.jaxfit(singles[0], quantity, min(weights))  # compiles
            amici_seconds, jaxfit_seconds = self.seconds(singles, mode, quantity, {min(weights): 1.0})
            row["ratio, batch of one"] = amici_seconds / jaxfit_seconds
        if quantity == "gradient":
            gradient_error = self.gradient_error(select_members(points, slice(SAMPLE_SIZE)))
            row["AMICI gradient error"] = gradient_error(amici_answer)
            row["jaxfit gradient error"] = interpolate(weights, lambda rtol: gradient_error(jaxfit_at(rtol)))
        return row

    def fastest_mode(self, points: Points, quantity: str) -> tuple[str, Chi2Values]:
        """AMICI's fastest mode and its answer. A mode is given up once it is slower than an earlier one."""
        tried: dict[str, Chi2Values] = {}
        for mode in AMICI_MODES[quantity]:
            self.amici(select_members(points, slice(1)), mode, self.rtol, budget=1)  # allocates its memory
            budget = min((answer.seconds for answer in tried.values()), default=math.inf)
            tried[mode] = self.amici(points, mode, self.rtol, 1.1 * budget)
        return min(tried.items(), key=lambda item: item[1].seconds)

    def seconds(
        self, batches: list[Points], mode: str, quantity: str, weights: dict[float, float]
    ) -> tuple[float, float]:
        """The seconds that AMICI and jaxfit need for all batches."""

        def timed(side: Callable[..., Chi2Values], mode: str, rtol: float) -> Callable[[], float]:
            return lambda: sum(side(batch, mode, rtol).seconds for batch in batches)

        contestants: dict[Any, Any] = {rtol: timed(self.jaxfit, quantity, rtol) for rtol in weights}
        times = harness.best_times({mode: timed(self.amici, mode, self.rtol)} | contestants, self.rounds)
        return times[mode], interpolate(weights, times.get)

    def gradient_error(self, points: Points) -> Callable[[Chi2Values], float]:
        """A function that gives an answer's median gradient error in norm, on the scale of the search."""
        free = free_parameters(self.jaxfit.problem)
        scale = np.column_stack(
            [values if free[name].scale == "log" else np.ones_like(values) for name, values in points.items()]
        )
        reference = self.amici(points, "forward", REFERENCE_GRADIENT_RTOL).gradient * scale

        def error(answer: Chi2Values) -> float:
            distance = np.linalg.norm(answer.gradient[: len(reference)] * scale - reference, axis=1)
            return median_error(distance / np.linalg.norm(reference, axis=1), answer)

        return error


def summarise(report: Report, quantity: str, rows: list[dict[str, Any]]) -> None:
    def mean(column: str, population: str | None = None) -> float | None:
        ratios = [row[column] for row in rows if row[column] and population in (None, row["population"])]
        return statistics.geometric_mean(ratios) if ratios else None

    def failed(side: str) -> str:
        return f"{sum(row[f'{side} failed'] for row in rows) / sum(row['members'] for row in rows):.2%}"

    report.row(
        {
            "geometric mean for": quantity,
            "all": mean("ratio"),
            "near the optimum": mean("ratio", "near"),
            "across the bounds": mean("ratio", "bounds"),
            "batch of one": mean("ratio, batch of one"),
            "AMICI failed": failed("AMICI"),
            "jaxfit failed": failed("jaxfit"),
        }
    )


def main() -> None:
    parser = harness.make_parser(__doc__, cap=1800)
    parser.add_argument("--models", nargs="+", choices=STIFF_PROBLEMS, default=list(STIFF_PROBLEMS))
    parser.add_argument("--quantities", nargs="+", choices=AMICI_MODES, default=list(AMICI_MODES))
    parser.add_argument("--populations", nargs="+", choices=["near", "bounds"], default=["near", "bounds"])
    parser.add_argument(
        "--rtol", type=float, default=1e-6, help="AMICI's tolerance; jaxfit's is matched to it"
    )
    parser.add_argument("--solver", default="auto", help="jaxfit's solver")
    parser.add_argument("--rounds", type=int, default=2, help="rounds of timing, of which the fastest counts")
    parser.add_argument("--size", type=float, default=1, help="multiplies the populations' sizes")
    options = harness.start(parser)
    size = options.size / 8 if options.quick else options.size
    report = Report("stiff_speed", options.quick)
    with PeerWorker("amici_worker.py") as worker:
        contests = {
            name: StiffContest(STIFF_PROBLEMS[name], AmiciChi2(worker, STIFF_PROBLEMS[name]), options)
            for name in options.models
        }
        for name, contest in contests.items():
            report.row({"model": name} | contest.check())
        report.say(f"AMICI runs at rtol {options.rtol:g}. Times are for one member; errors are medians.")
        rows: dict[str, list] = {quantity: [] for quantity in options.quantities}
        for quantity in rows:
            for name, contest in contests.items():
                case = contest.case
                count = case.members if quantity == "value" else case.gradient_members
                points_by_label = populations(contest.jaxfit.problem, math.ceil(size * count))
                for label in options.populations:
                    row = contest.compare(points_by_label[label], quantity, also_singly=label == "near")
                    rows[quantity].append({"model": name, "population": label} | row)
                    report.row(rows[quantity][-1])
    for quantity in rows:
        summarise(report, quantity, rows[quantity])
