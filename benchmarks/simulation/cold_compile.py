"""Time and peak memory of a stiff problem's first evaluation, in a new process with an empty cache."""

import os
import tempfile
import time

from benchmarks.common import harness
from benchmarks.common.harness import fresh_process, peak_megabytes
from benchmarks.common.report import Report
from benchmarks.common.stiff_problems import STIFF_PROBLEMS, populations

MEMBERS = 64


def first_evaluation(name: str, gradient: bool) -> dict[str, float]:
    began = time.perf_counter()
    problem = STIFF_PROBLEMS[name].problem()
    points = populations(problem, MEMBERS)["bounds"]  # with stiff members, so that both solvers compile
    problem.evaluate(points, gradient=gradient)
    first_seconds = time.perf_counter() - began
    began = time.perf_counter()
    problem.evaluate(points, gradient=gradient)
    run_seconds = time.perf_counter() - began
    return {
        "build and compile s": first_seconds - run_seconds,
        "run s": run_seconds,
        "peak MB": peak_megabytes(),
    }


def main() -> None:
    options = harness.start(harness.make_parser(__doc__, cap=300))
    report = Report("cold_compile", options.quick)
    report.say(f"For {MEMBERS} members across the bounds. The peak is that of the whole process.")
    runs = [(name, quantity) for name in STIFF_PROBLEMS for quantity in ("values", "gradients")]
    for name, quantity in runs[:1] if options.quick else runs:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["JAXFIT_CACHE"] = cache
            with fresh_process(options.cap) as process:
                measured = process.submit(first_evaluation, name, quantity == "gradients").result()
        report.row({"case": name, "for": quantity, **measured})
