"""How soon `jaxfit --help` answers, and whether a long run's memory stays level."""

import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import harness
from benchmarks.common.report import Report

COMMAND = sys.executable, "-m", "jaxfit"
READINGS = 10


def help_seconds() -> float:
    began = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], check=True, capture_output=True)
    return time.perf_counter() - began


def resident_megabytes(process: subprocess.Popen) -> float:
    match = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    if not match:
        raise SystemExit(f"The fit has ended early, with the status {process.wait()}.")
    return int(match[1]) / 1024


def main() -> None:
    parser = harness.make_parser(__doc__)
    parser.add_argument("problem", nargs="?", default="nfkb", help="the problem of the long run")
    options = harness.start(parser)
    report = Report("footprint", options.quick)
    seconds = 10 if options.quick else 600
    report.say(f"`--help` takes {statistics.median(help_seconds() for _ in range(9)):.2f} s.")
    with tempfile.TemporaryDirectory() as folder:
        arguments = "fit", options.problem, "--max-time", str(2 * seconds), "--out", f"{folder}/run"
        with subprocess.Popen(
            [*COMMAND, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as fit:
            try:
                for reading in range(1, READINGS + 1):
                    time.sleep(seconds / READINGS)
                    report.row({"seconds": reading * seconds // READINGS, "MB": resident_megabytes(fit)})
            finally:
                fit.kill()
