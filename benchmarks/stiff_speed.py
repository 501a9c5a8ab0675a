"""Stiff models: values and gradients a second, against AMICI at the same median error in chi2."""

import argparse
import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

import harness
from report import Report
from stiff_cases import CASES, Case, Points, free_parameters, populations
from stiff_sides import Amici, Answer, Jaxfit, amici_worker

REFERENCE_RTOL, REFERENCE_GRADIENT_RTOL = 1e-11, 1e-9
DECADES = range(2, 12)  # jaxfit's tolerances are among 10 ** -decade
FEW = 8  # members whose gradients are checked, or that are evaluated one at a time
AMICI_MODES = {"value": ["value"], "gradient": ["forward", "staggered", "adjoint"]}


def members(points: Points, rows: Any) -> Points:
    return {name: values[rows] for name, values in points.items()}


def median_error(errors: np.ndarray, *answers: Answer) -> float:
    """Over the members for which the reference and all these answers exist."""
    usable = np.isfinite(errors) & ~np.any([answer.failed[: len(errors)] for answer in answers], axis=0)
    return max(float(np.median(errors[usable])), 1e-16) if usable.any() else math.nan


def bracket(excess: Callable[[float], float], rtol: float) -> dict[float, float]:
    """Tolerances at which our error over AMICI's is above and below 1, with weights that interpolate to 1.

    Where there is no such pair, it gives the one tolerance at which the search from `rtol` ended.
    """
    decade = min(max(round(-math.log10(rtol)), DECADES[0]), DECADES[-1])
    while excess(10.0**-decade) > 1 and decade + 1 in DECADES:
        decade += 1
    while decade - 1 in DECADES and excess(10.0 ** (1 - decade)) <= 1:
        decade -= 1
    loose, tight = 10.0 ** (1 - decade), 10.0**-decade
    if decade - 1 not in DECADES or not excess(tight) <= 1 < excess(loose):
        return {tight: 1.0}
    share = math.log(excess(tight)) / math.log(excess(tight) / excess(loose))
    return {loose: share, tight: 1 - share}


def interpolated(weights: dict[float, float], at: Callable[[float], float]) -> float:
    return math.prod(at(rtol) ** weight for rtol, weight in weights.items())


class Contest:
    """One model, with both sides."""

    def __init__(self, case: Case, amici: Amici, options: argparse.Namespace) -> None:
        self.case, self.amici, self.ours = case, amici, Jaxfit(case, options.solver)
        self.rtol, self.rounds = options.rtol, options.rounds

    def check(self) -> dict[str, float]:
        """Both sides compute the objective of reference.tsv."""
        points, expected = self.case.known_values()
        errors = {}
        for name, side in {"AMICI": self.amici, "jaxfit": self.ours}.items():
            found = side(points, "value", 1e-10).chi2
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-10, err_msg=name)
            errors[f"{name} against reference.tsv"] = float(max(abs(found - expected) / (expected + 1e-4)))
        return errors

    def compare(self, points: Points, want: str, singly: bool) -> dict[str, Any]:
        exact = self.amici(points, "value", REFERENCE_RTOL).chi2
        mode, theirs = self.fastest_mode(points, want)
        ours = functools.cache(lambda rtol: self.ours(points, want, rtol))

        def error(answer: Answer, rtol: float) -> float:
            return median_error(abs(answer.chi2 / exact - 1), theirs, ours(rtol))

        weights = bracket(lambda rtol: error(ours(rtol), rtol) / error(theirs, rtol), self.rtol)
        their_time, our_time = self.seconds([points], mode, want, weights)
        row = {
            "members": len(exact),
            "AMICI mode": mode,
            "AMICI error": interpolated(weights, lambda rtol: error(theirs, rtol)),
            "jaxfit error": interpolated(weights, lambda rtol: error(ours(rtol), rtol)),
            "jaxfit rtol": interpolated(weights, float),
            "AMICI failed": int(theirs.failed.sum()),
            "jaxfit failed": max(int(ours(rtol).failed.sum()) for rtol in weights),
            "AMICI ms": 1e3 * their_time / len(exact),
            "jaxfit ms": 1e3 * our_time / len(exact),
            "ratio": their_time / our_time,
            "ratio, batch of one": None,
        }
        if singly:
            singles = [members(points, [member]) for member in range(min(FEW, len(exact)))]
            self.ours(singles[0], want, min(weights))  # compiles
            their_time, our_time = self.seconds(singles, mode, want, {min(weights): 1.0})
            row["ratio, batch of one"] = their_time / our_time
        if want == "gradient":
            gradient_error = self.gradient_error(members(points, slice(FEW)))
            row["AMICI gradient error"] = gradient_error(theirs)
            row["jaxfit gradient error"] = interpolated(weights, lambda rtol: gradient_error(ours(rtol)))
        return row

    def fastest_mode(self, points: Points, want: str) -> tuple[str, Answer]:
        tried: dict[str, Answer] = {}
        for mode in AMICI_MODES[want]:
            self.amici(members(points, slice(1)), mode, self.rtol, budget=1)  # allocates its memory
            budget = min((answer.seconds for answer in tried.values()), default=math.inf)
            tried[mode] = self.amici(points, mode, self.rtol, 1.1 * budget)
        return min(tried.items(), key=lambda item: item[1].seconds)

    def seconds(
        self, batches: list[Points], mode: str, want: str, weights: dict[float, float]
    ) -> tuple[float, float]:
        """AMICI's and jaxfit's."""

        def timed(side: Callable[..., Answer], mode: str, rtol: float) -> Callable[[], float]:
            return lambda: sum(side(batch, mode, rtol).seconds for batch in batches)

        contestants: dict[Any, Any] = {rtol: timed(self.ours, want, rtol) for rtol in weights}
        least = harness.least_seconds({mode: timed(self.amici, mode, self.rtol)} | contestants, self.rounds)
        return least[mode], interpolated(weights, least.__getitem__)

    def gradient_error(self, points: Points) -> Callable[[Answer], float]:
        """The median error in norm, on the scale of the search."""
        free = free_parameters(self.ours.problem)
        scale = np.column_stack([x if free[name].scale == "log" else x**0 for name, x in points.items()])
        exact = self.amici(points, "forward", REFERENCE_GRADIENT_RTOL).gradient * scale

        def error(answer: Answer) -> float:
            distance = np.linalg.norm(answer.gradient[: len(exact)] * scale - exact, axis=1)
            return median_error(distance / np.linalg.norm(exact, axis=1), answer)

        return error


def summarise(report: Report, want: str, rows: list[dict[str, Any]]) -> None:
    def mean(column: str, population: str | None = None) -> float | None:
        ratios = [row[column] for row in rows if row[column] and population in (None, row["population"])]
        return statistics.geometric_mean(ratios) if ratios else None

    def failed(side: str) -> str:
        return f"{sum(row[f'{side} failed'] for row in rows) / sum(row['members'] for row in rows):.2%}"

    report.row(
        {
            "geometric mean for": want,
            "all": mean("ratio"),
            "near the optimum": mean("ratio", "near"),
            "across the bounds": mean("ratio", "bounds"),
            "batch of one": mean("ratio, batch of one"),
            "AMICI failed": failed("AMICI"),
            "jaxfit failed": failed("jaxfit"),
        }
    )


def main() -> None:
    parser = harness.arguments(__doc__, cap=1800)
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--wants", nargs="+", choices=AMICI_MODES, default=list(AMICI_MODES))
    parser.add_argument("--populations", nargs="+", choices=["near", "bounds"], default=["near", "bounds"])
    parser.add_argument("--rtol", type=float, default=1e-6, help="AMICI's; jaxfit's follows from it")
    parser.add_argument("--solver", default="auto", help="jaxfit's")
    parser.add_argument("--rounds", type=int, default=2, help="of timing; the fastest counts")
    parser.add_argument("--size", type=float, default=1, help="multiplies the populations' sizes")
    options = harness.start(parser)
    size = options.size / 8 if options.quick else options.size
    report = Report("stiff_speed", options.quick)
    with amici_worker() as worker:
        contests = {
            name: Contest(CASES[name], Amici(worker, CASES[name]), options) for name in options.models
        }
        for name, contest in contests.items():
            report.row({"model": name} | contest.check())
        report.say(f"AMICI runs at rtol {options.rtol:g}. Times are for one member; errors are medians.")
        rows: dict[str, list] = {want: [] for want in options.wants}
        for want in rows:
            for name, contest in contests.items():
                case = contest.case
                count = case.members if want == "value" else case.gradient_members
                drawn = populations(contest.ours.problem, math.ceil(size * count))
                for label in options.populations:
                    row = contest.compare(drawn[label], want, singly=label == "near")
                    rows[want].append({"model": name, "population": label} | row)
                    report.row(rows[want][-1])
    for want in rows:
        summarise(report, want, rows[want])


if __name__ == "__main__":
    main()
