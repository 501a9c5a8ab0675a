"""Published problems: seconds from the file to jaxfit's first value, against AMICI's import of the model."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import collection
import collection_runs
import harness
from collection import Published
from collection_amici import Amici
from collection_runs import Row
from report import Report

FIRST_VALUE = "import sys, jaxfit; print(float(jaxfit.read_problem(sys.argv[1]).evaluate().nllh))"


def first_value(problem: Published, timeout: float) -> tuple[float, float]:
    """The value, and the seconds of the whole process."""
    command, environment = (
        [sys.executable, "-c", FIRST_VALUE, problem.yaml],
        os.environ | {"JAXFIT_CACHE": ""},
    )
    began = time.perf_counter()
    printed = subprocess.check_output(command, env=environment, timeout=timeout)
    return float(printed), time.perf_counter() - began


def amici_import(problem: Published, timeout: float) -> float | None:
    """The seconds from the start of its process; None if it was ended."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        began = time.perf_counter()
        with Amici(problem, Path(folder)) as amici:
            try:
                amici.load(timeout)
            except TimeoutError:
                return None
            return time.perf_counter() - began


def compare(problem: Published, options: argparse.Namespace) -> Row:
    # Both sides are ended before this process is, which would leave them running.
    value, ours = first_value(problem, options.each / 4)
    limit = min(max(2 * ours, options.patience), 0.7 * options.each)
    theirs = amici_import(problem, limit)
    return {
        "states": problem.species,
        "against reference.tsv": abs(value / problem.nominal_nllh() - 1),
        "jaxfit s": ours,
        "AMICI s": theirs or f"over {limit:.0f}",
        "ratio": theirs / ours if theirs else f"over {limit / ours:.3g}",
        "details": {"quicker": ours < (theirs or limit)},
    }


def main() -> None:
    parser = collection_runs.arguments(__doc__, cap=3600, each=1200)
    parser.add_argument(
        "--patience", type=float, default=60, help="seconds after which AMICI is ended, if twice jaxfit's"
    )
    options = harness.start(parser)
    report = Report("collection_import", options.quick)
    report.say("Wall times from the start of a new process, with nothing cached. AMICI's have no simulation.")
    problems = collection.chosen(options)
    rows = collection_runs.measure_each(compare, problems, options, report, "collection_import")
    quicker = sum(row["details"]["quicker"] for row in rows.values() if row)
    report.say(f"jaxfit is quicker on {quicker} of {len(rows)} problems.")


if __name__ == "__main__":
    main()
