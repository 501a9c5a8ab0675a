"""The semantic cases of the SBML Test Suite.

A case passes, is refused with the name of the feature that jaxfit lacks, fails to simulate, or is wrong. The
status is 1 if one fails or is wrong.
"""

import collections
import re
import time
import warnings
from pathlib import Path

import numpy as np

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

VERDICTS = PASSED, REFUSED, FAILED, WRONG = "passed", "refused by name", "failed", "wrong"


def run_case(folder: Path) -> tuple[str, str]:
    """Simulates one case, and returns the verdict with its reason."""
    settings = dict(re.findall(r"(\w+):[ \t]*(.*)", (folder / "settings.txt").read_text()))
    variables, amounts = (re.findall(r"\w+", settings[key]) for key in ("variables", "amount"))
    start, duration = float(settings["start"]), float(settings["duration"])
    times = np.linspace(start, start + duration, int(settings["steps"]) + 1)
    lines = (folder / "results.csv").read_text().strip().splitlines()[1:]
    expected = np.array([line.strip(", ").split(",")[1:] for line in lines], float)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            problem = jaxfit.read_problem(folder / "model.xml")
            table = problem.simulate(times=times, variables=variables, amounts=amounts)
        except jaxfit.InputError as error:
            return REFUSED, str(error).removeprefix(f"{folder}/")
    for warning in caught:
        if "simulation failed" in str(warning.message):
            return FAILED, str(warning.message)
    simulated = table.to_numpy(float)[:, 1:]
    is_close = np.isclose(
        simulated, expected, float(settings["relative"]), float(settings["absolute"]), equal_nan=True
    )
    if is_close.all():
        return PASSED, ""
    row, column = np.argwhere(~is_close)[0]
    actual, reference = simulated[row, column], expected[row, column]
    return WRONG, f"{variables[column]} at {times[row]:g} is {actual:.8g}, not {reference:.8g}"


def main() -> bool:
    parser = harness.make_parser(__doc__, cap=7200)
    parser.add_argument("cases", nargs="*", type=int, help="the numbers of the cases; by default all")
    parser.add_argument(
        "--suite", type=Path, default=harness.SHARED / "sbml_test_suite", help="the suite's folder"
    )
    options = harness.start(parser)
    folders = sorted(path.parent for path in options.suite.glob("*/settings.txt"))
    folders = [folder for folder in folders if not options.cases or int(folder.name) in options.cases]
    if not folders:
        parser.error(f"there are no such cases in {options.suite}")
    report, counts = Report("sbml_suite", options.quick), collections.Counter()
    for folder in folders[::100] if options.quick else folders:
        began = time.perf_counter()
        verdict, reason = run_case(folder)
        counts[verdict] += 1
        report.row(
            {
                "case": folder.name,
                "verdict": verdict,
                "seconds": time.perf_counter() - began,
                "reason": reason,
            }
        )
    report.say(
        f"Of {counts.total()} cases: "
        + ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS)
        + "."
    )
    return bool(counts[FAILED] or counts[WRONG])
