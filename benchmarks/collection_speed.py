"""Published problems with up to 50 states: values a second, against AMICI at the same median error."""

import argparse
import functools
import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import collection
import collection_runs
import harness
from collection import Published
from collection_amici import USUAL_MAX_STEPS, Amici, Answer
from collection_jaxfit import Jaxfit
from collection_references import TOLERANCES, reference
from collection_runs import Row
from report import Report
from stiff_speed import bracket, interpolated

MOST_STATES = 50
SIZES = 16, 32, 64, 128, 256
PASS_SECONDS = 1.5  # a population is as large as AMICI prepares and simulates in this time
CHECKED_SHARE, TRIAL_SHARE = 4, 16  # one in so many members gives the errors, or picks AMICI's settings
LEAST_ERROR = 1e-8  # AMICI need not match an accuracy beyond this, which no fit has a use for
USUAL = {"atol_per_rtol": 1e-2}
CHANGES = [{"dense": True}, {"atol_per_rtol": 1}, {"atol_per_rtol": 1e-4}]
STEADY_CHANGES = [{"newton": True}, {"steady": 1}]


def median_error(answer: Answer, exact: np.ndarray) -> float:
    """Over the first members, which have an exact value. A failure counts as an error of 1."""
    exact = exact[: len(answer.nllh)]
    errors = np.fmin(abs(answer.nllh[: len(exact)] / exact - 1), 1)[np.isfinite(exact)]
    return max(float(np.median(errors)), 1e-16)


def population(amici: Amici, most: int) -> np.ndarray:
    solvable = amici.solvable(10 * most)
    vectors, moments = [], []
    for vector in itertools.islice(solvable, SIZES[0]):
        vectors.append(vector)
        moments.append(time.perf_counter())
    affordable = min(PASS_SECONDS / np.diff(moments).min(), most)
    size = max((size for size in SIZES if size <= affordable), default=SIZES[0])
    return np.array([*vectors, *itertools.islice(solvable, size - len(vectors))])


class Contest:
    """jaxfit keeps one tolerance and AMICI's follows, because AMICI changes its own at no cost."""

    def __init__(self, problem: Published, amici: Amici, options: argparse.Namespace) -> None:
        self.problem, self.amici, self.rtol = problem, amici, options.rtol
        self.vectors = population(amici, SIZES[0] if options.quick else SIZES[-1])
        self.checked = self.vectors[: max(len(self.vectors) // CHECKED_SHARE, 8)]
        tight = max(reference(problem)["nllh tolerances"], key=TOLERANCES.index)
        self.exact = amici(self.checked, **tight).nllh
        self.ours = functools.partial(Jaxfit(problem, rtol=self.rtol), self.vectors)
        self.our_answer = self.ours()  # compiles

    def theirs(self, vectors: np.ndarray, atol_per_rtol: float, **settings: Any) -> Callable[[float], Answer]:
        settings["max_steps"] = USUAL_MAX_STEPS  # a higher limit would only make a failure slower
        return lambda rtol: self.amici(vectors, rtol=rtol, atol=rtol * atol_per_rtol, **settings)

    def match(self, vectors: np.ndarray, settings: dict[str, Any]) -> tuple[dict[float, float], bool, float]:
        """AMICI's tolerances with their weights, whether they reach jaxfit's accuracy, and its seconds."""
        theirs, exact = functools.cache(self.theirs(vectors, **settings)), self.exact[: len(vectors)]
        target = max(median_error(self.our_answer, exact), LEAST_ERROR)
        weights = bracket(lambda rtol: median_error(theirs(rtol), exact) / target, self.rtol)
        reached = median_error(theirs(min(weights)), exact) <= target
        return weights, reached, interpolated(weights, lambda rtol: theirs(rtol).seconds)

    def fastest_settings(self) -> dict[str, Any]:
        """Each change is tried in turn, and kept if AMICI then needs less time for the same accuracy."""
        few = self.vectors[: max(len(self.vectors) // TRIAL_SHARE, 3)]

        def cost(settings: dict[str, Any]) -> tuple[bool, float]:
            _, reached, seconds = self.match(few, settings)
            return not reached, seconds

        best, least = USUAL, cost(USUAL)
        for change in CHANGES + (STEADY_CHANGES if self.problem.has_steady_state() else []):
            if (tried := cost(best | change)) < least:
                best, least = best | change, tried
        return best

    def run(self, rounds: int) -> Row:
        settings = self.fastest_settings()
        weights, _, _ = self.match(self.checked, settings)
        theirs, answers = self.theirs(self.vectors, **settings), {}

        def their_seconds(rtol: float) -> float:
            answers[rtol] = theirs(rtol)
            return answers[rtol].seconds

        tolerances = [*weights, self.rtol]
        contestants: dict[Any, Any] = {rtol: functools.partial(their_seconds, rtol) for rtol in tolerances}
        least = harness.least_seconds(contestants | {"jaxfit": lambda: self.ours().seconds}, rounds)
        their_time, count = interpolated(weights, least.__getitem__), len(self.vectors)
        return {
            "states": self.problem.species,
            "members": count,
            "AMICI settings": ", ".join(f"{name} {value}" for name, value in settings.items()),
            "AMICI rtol": interpolated(weights, float),
            "AMICI error": interpolated(weights, lambda rtol: median_error(answers[rtol], self.exact)),
            "jaxfit error": median_error(self.our_answer, self.exact),
            "AMICI failed": min(int(np.isnan(answers[rtol].nllh).sum()) for rtol in weights),
            "jaxfit failed": int(np.isnan(self.our_answer.nllh).sum()),
            "AMICI values/s": count / their_time,
            "jaxfit values/s": count / least["jaxfit"],
            "ratio": their_time / least["jaxfit"],
            "ratio at equal rtol": least[self.rtol] / least["jaxfit"],
            "AMICI error at equal rtol": median_error(answers[self.rtol], self.exact),
        }


def compare(problem: Published, options: argparse.Namespace) -> Row:
    with Amici(problem) as amici:
        return Contest(problem, amici, options).run(options.rounds)


def main() -> None:
    parser = collection_runs.arguments(__doc__, cap=1800, each=180)
    parser.add_argument("--rtol", type=float, default=1e-6, help="jaxfit's; AMICI's follows from it")
    parser.add_argument("--rounds", type=int, default=2, help="of timing; the fastest counts")
    options = harness.start(parser)
    problems = [problem for problem in collection.chosen(options) if problem.species <= MOST_STATES]
    report = Report("collection_speed", options.quick)
    report.say(
        f"jaxfit runs at rtol {options.rtol:g}, and is timed through the whole of `Problem.evaluate`."
        " AMICI's time is that of its C++ simulations alone: its data are prepared beforehand, it reports"
        " only the likelihood, and it has no sensitivities. Errors are medians."
    )
    rows = collection_runs.measure_each(compare, problems, options, report, "collection_speed")
    for column in ("ratio", "ratio at equal rtol") if any(rows.values()) else ():
        ratios = {name: row[column] for name, row in rows.items() if row}
        worst = min(ratios, key=ratios.__getitem__)
        mean = statistics.geometric_mean(ratios.values())
        report.say(
            f"Over {len(ratios)} of {len(rows)} problems, the geometric mean of the {column} is {mean:.3g}."
            f" The worst is {worst}, with {ratios[worst]:.3g}."
        )


if __name__ == "__main__":
    main()
