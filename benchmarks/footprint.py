"""How soon `jaxfit --help` answers, and whether a long run's memory stays level."""

import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness
from report import Report

COMMAND = sys.executable, "-m", "jaxfit"
READINGS = 10


def help_seconds() -> float:
    began = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], check=True, capture_output=True)
    return time.perf_counter() - began


def resident_megabytes(process: subprocess.Popen) -> float:
    found = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    if not found:
        raise SystemExit(f"The fit has ended early, with the status {process.wait()}.")
    return int(found[1]) / 1024


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("problem", nargs="?", default="nfkb")
    options = harness.start(parser)
    report, seconds = Report("footprint", options.quick), 10 if options.quick else 600
    report.say(f"`--help` takes {statistics.median(help_seconds() for _ in range(9)):.2f} s.")
    with tempfile.TemporaryDirectory() as folder:
        words = "fit", options.problem, "--max-time", str(2 * seconds), "--out", f"{folder}/run"
        with subprocess.Popen(
            [*COMMAND, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as fit:
            try:
                for reading in range(1, READINGS + 1):
                    time.sleep(seconds / READINGS)
                    report.row({"seconds": reading * seconds // READINGS, "MB": resident_megabytes(fit)})
            finally:
                fit.kill()


if __name__ == "__main__":
    main()
