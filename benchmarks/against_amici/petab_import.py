"""The seconds from a published problem's files to jaxfit's first value, against AMICI's import."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.against_amici import collection
from benchmarks.against_amici.collection import PublishedProblem, Row
from benchmarks.against_amici.petab_evaluators import AmiciLikelihood
from benchmarks.common import harness
from benchmarks.common.report import Report

FIRST_VALUE_PROGRAM = "import sys, jaxfit; print(float(jaxfit.read_problem(sys.argv[1]).evaluate().nllh))"


def time_first_value(problem: PublishedProblem, timeout: float) -> tuple[float, float]:
    """jaxfit's value at the nominal vector, and the seconds of the whole process."""
    command = [sys.executable, "-c", FIRST_VALUE_PROGRAM, problem.yaml]
    environment = os.environ | {"JAXFIT_CACHE": ""}
    began = time.perf_counter()
    output = subprocess.check_output(command, env=environment, timeout=timeout)
    return float(output), time.perf_counter() - began


def time_amici_import(problem: PublishedProblem, timeout: float) -> float | None:
    """The seconds from the start of AMICI's process, or None if it took longer than `timeout`."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        began = time.perf_counter()
        with AmiciLikelihood(problem, Path(folder)) as amici:
            try:
                amici.load(timeout)
            except TimeoutError:
                return None
            return time.perf_counter() - began


def compare(problem: PublishedProblem, options: argparse.Namespace) -> Row:
    # The two timeouts together stay under this process's own cap, which would leave its children running.
    value, jaxfit_seconds = time_first_value(problem, options.each / 4)
    limit = min(max(2 * jaxfit_seconds, options.patience), 0.7 * options.each)
    amici_seconds = time_amici_import(problem, limit)
    return {
        "states": problem.species_count,
        "against reference.tsv": abs(value / problem.nominal_nllh() - 1),
        "jaxfit s": jaxfit_seconds,
        "AMICI s": amici_seconds or f"over {limit:.0f}",
        "ratio": amici_seconds / jaxfit_seconds if amici_seconds else f"over {limit / jaxfit_seconds:.3g}",
        "details": {"quicker": jaxfit_seconds < (amici_seconds or limit)},
    }


def main() -> None:
    parser = collection.make_parser(__doc__, cap=3600, cap_each=1200)
    parser.add_argument(
        "--patience", type=float, default=60, help="end AMICI after these seconds, or twice jaxfit's if more"
    )
    options = harness.start(parser)
    report = Report("petab_import", options.quick)
    report.say("Wall times from the start of a new process, with nothing cached. AMICI's have no simulation.")
    problems = collection.chosen_problems(options)
    rows = collection.measure_each(compare, problems, options, report)
    quicker = sum(row["details"]["quicker"] for row in rows.values() if row)
    report.say(f"jaxfit is quicker on {quicker} of {len(rows)} problems.")
