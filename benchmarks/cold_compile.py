"""Time and peak memory of a stiff problem's first evaluation, in a new process with an empty cache."""

import os
import tempfile
import time

import harness
from fresh_process import fresh_process
from report import Report
from scaling import peak_megabytes
from stiff_cases import CASES, populations

MEMBERS = 64


def first_evaluation(name: str, gradient: bool) -> dict[str, float]:
    began = time.perf_counter()
    problem = CASES[name].problem()
    points = populations(problem, MEMBERS)["bounds"]  # with stiff members, so that both solvers compile
    problem.evaluate(points, gradient=gradient)
    first = time.perf_counter()
    problem.evaluate(points, gradient=gradient)
    running = time.perf_counter() - first
    return {"build and compile s": first - began - running, "run s": running, "peak MB": peak_megabytes()}


def main() -> None:
    options = harness.start(harness.arguments(__doc__, cap=300))
    report = Report("cold_compile", options.quick)
    report.say(f"For {MEMBERS} members across the bounds. The peak is that of the whole process.")
    runs = [(name, want) for name in CASES for want in ("values", "gradients")]
    for name, want in runs[: 1 if options.quick else None]:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["JAXFIT_CACHE"] = cache
            with fresh_process(options.cap) as process:
                measured = process.submit(first_evaluation, name, want == "gradients").result()
        report.row({"case": name, "for": want, **measured})


if __name__ == "__main__":
    main()
