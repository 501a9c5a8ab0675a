"""Values a second of the published PEtab problems of up to 50 states, against AMICI at equal error."""

import argparse
import functools
import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.against_amici import collection
from benchmarks.against_amici.collection import PublishedProblem, Row
from benchmarks.against_amici.matching import interpolate, matching_tolerances
from benchmarks.against_amici.petab_evaluators import (
    AMICI_DEFAULT_MAX_STEPS,
    AmiciLikelihood,
    JaxfitLikelihood,
    Likelihoods,
)
from benchmarks.against_amici.references import TOLERANCES, reference
from benchmarks.common import harness
from benchmarks.common.report import Report

MAX_STATES = 50
SIZES = 16, 32, 64, 128, 256
PASS_SECONDS = 1.5
ERROR_DIVISOR = 4  # one member in so many is used to measure errors
TRIAL_DIVISOR = 16  # one member in so many is used to choose AMICI's settings
MIN_ERROR = 1e-8  # AMICI need not match an accuracy beyond this, which no fit has a use for
BASE_SETTINGS = {"atol_per_rtol": 1e-2}
SETTINGS_TO_TRY = [{"dense": True}, {"atol_per_rtol": 1}, {"atol_per_rtol": 1e-4}]
STEADY_STATE_SETTINGS_TO_TRY = [{"newton": True}, {"steady": 1}]


def median_error(answer: Likelihoods, reference_nllh: np.ndarray) -> float:
    """The median relative error of the first members, which have a reference. A failure counts as 1."""
    reference_nllh = reference_nllh[: len(answer.nllh)]
    errors = np.fmin(abs(answer.nllh[: len(reference_nllh)] / reference_nllh - 1), 1)[
        np.isfinite(reference_nllh)
    ]
    return max(float(np.median(errors)), 1e-16)


def population(amici: AmiciLikelihood, max_size: int) -> np.ndarray:
    """As many solvable vectors as AMICI gets through in `PASS_SECONDS`, rounded down to one of `SIZES`."""
    solvable = amici.solvable_vectors(10 * max_size)
    vectors, timestamps = [], []
    for vector in itertools.islice(solvable, SIZES[0]):
        vectors.append(vector)
        timestamps.append(time.perf_counter())
    affordable = min(PASS_SECONDS / np.diff(timestamps).min(), max_size)
    size = max((size for size in SIZES if size <= affordable), default=SIZES[0])
    return np.array([*vectors, *itertools.islice(solvable, size - len(vectors))])


class PetabContest:
    """Both sides on one problem. jaxfit keeps one tolerance, and AMICI's is matched to its error."""

    def __init__(
        self, problem: PublishedProblem, amici: AmiciLikelihood, options: argparse.Namespace
    ) -> None:
        self.problem, self.amici, self.rtol = problem, amici, options.rtol
        self.vectors = population(amici, SIZES[0] if options.quick else SIZES[-1])
        self.checked_vectors = self.vectors[: max(len(self.vectors) // ERROR_DIVISOR, 8)]
        tight = max(reference(problem)["nllh tolerances"], key=TOLERANCES.index)
        self.reference_nllh = amici(self.checked_vectors, **tight).nllh
        self.run_jaxfit = functools.partial(JaxfitLikelihood(problem, rtol=self.rtol), self.vectors)
        self.jaxfit_answer = self.run_jaxfit()  # compiles

    def amici_at(
        self, vectors: np.ndarray, atol_per_rtol: float, **settings: Any
    ) -> Callable[[float], Likelihoods]:
        """AMICI's answer for these vectors and settings, as a function of rtol."""
        settings["max_steps"] = AMICI_DEFAULT_MAX_STEPS  # a higher limit would only make a failure slower
        return lambda rtol: self.amici(vectors, rtol=rtol, atol=rtol * atol_per_rtol, **settings)

    def match(self, vectors: np.ndarray, settings: dict[str, Any]) -> tuple[dict[float, float], bool, float]:
        """AMICI's tolerances with their weights, whether they reach jaxfit's accuracy, and its seconds."""
        amici_at, reference_nllh = (
            functools.cache(self.amici_at(vectors, **settings)),
            self.reference_nllh[: len(vectors)],
        )
        target = max(median_error(self.jaxfit_answer, reference_nllh), MIN_ERROR)
        weights = matching_tolerances(
            lambda rtol: median_error(amici_at(rtol), reference_nllh) / target, self.rtol
        )
        reached = median_error(amici_at(min(weights)), reference_nllh) <= target
        return weights, reached, interpolate(weights, lambda rtol: amici_at(rtol).seconds)

    def fastest_settings(self) -> dict[str, Any]:
        """Each change is tried in turn, and kept if AMICI then needs less time for the same accuracy."""
        trial_vectors = self.vectors[: max(len(self.vectors) // TRIAL_DIVISOR, 3)]

        def cost(settings: dict[str, Any]) -> tuple[bool, float]:
            _, reached, seconds = self.match(trial_vectors, settings)
            return not reached, seconds

        best, lowest_cost = BASE_SETTINGS, cost(BASE_SETTINGS)
        for change in SETTINGS_TO_TRY + (
            STEADY_STATE_SETTINGS_TO_TRY if self.problem.has_steady_state() else []
        ):
            new_cost = cost(best | change)
            if new_cost < lowest_cost:
                best, lowest_cost = best | change, new_cost
        return best

    def run(self, rounds: int) -> Row:
        settings = self.fastest_settings()
        weights, _, _ = self.match(self.checked_vectors, settings)
        amici_at, answers = self.amici_at(self.vectors, **settings), {}

        def time_amici(rtol: float) -> float:
            answers[rtol] = amici_at(rtol)
            return answers[rtol].seconds

        tolerances = [*weights, self.rtol]
        contestants: dict[Any, Any] = {rtol: functools.partial(time_amici, rtol) for rtol in tolerances}
        seconds = harness.best_times(contestants | {"jaxfit": lambda: self.run_jaxfit().seconds}, rounds)
        amici_seconds, count = interpolate(weights, seconds.get), len(self.vectors)
        return {
            "states": self.problem.species_count,
            "members": count,
            "AMICI settings": ", ".join(f"{name} {value}" for name, value in settings.items()),
            "AMICI rtol": interpolate(weights, float),
            "AMICI error": interpolate(
                weights, lambda rtol: median_error(answers[rtol], self.reference_nllh)
            ),
            "jaxfit error": median_error(self.jaxfit_answer, self.reference_nllh),
            "AMICI failed": min(int(np.isnan(answers[rtol].nllh).sum()) for rtol in weights),
            "jaxfit failed": int(np.isnan(self.jaxfit_answer.nllh).sum()),
            "AMICI values/s": count / amici_seconds,
            "jaxfit values/s": count / seconds["jaxfit"],
            "ratio": amici_seconds / seconds["jaxfit"],
            "ratio at equal rtol": seconds[self.rtol] / seconds["jaxfit"],
            "AMICI error at equal rtol": median_error(answers[self.rtol], self.reference_nllh),
        }


def compare(problem: PublishedProblem, options: argparse.Namespace) -> Row:
    with AmiciLikelihood(problem) as amici:
        return PetabContest(problem, amici, options).run(options.rounds)


def main() -> None:
    parser = collection.make_parser(__doc__, cap=1800, cap_each=180)
    parser.add_argument(
        "--rtol", type=float, default=1e-6, help="jaxfit's tolerance; AMICI's is matched to it"
    )
    parser.add_argument("--rounds", type=int, default=2, help="rounds of timing, of which the fastest counts")
    options = harness.start(parser)
    problems = [
        problem for problem in collection.chosen_problems(options) if problem.species_count <= MAX_STATES
    ]
    report = Report("petab_speed", options.quick)
    report.say(
        f"jaxfit runs at rtol {options.rtol:g}, and is timed through the whole of `Problem.evaluate`."
        " AMICI's time is that of its C++ simulations alone: its data are prepared beforehand, it reports"
        " only the likelihood, and it has no sensitivities. Errors are medians."
    )
    rows = collection.measure_each(compare, problems, options, report)
    if not any(rows.values()):
        return
    for column in ("ratio", "ratio at equal rtol"):
        ratios = {name: row[column] for name, row in rows.items() if row}
        worst = min(ratios, key=ratios.__getitem__)
        mean = statistics.geometric_mean(ratios.values())
        report.say(
            f"Over {len(ratios)} of {len(rows)} problems, the geometric mean of the {column} is {mean:.3g}."
            f" The worst is {worst}, with {ratios[worst]:.3g}."
        )
