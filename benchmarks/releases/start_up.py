"""The time of a whole easy fit, with an empty cache and with a full one, against an earlier commit.

Each published problem is fitted by `jaxfit fit` until it is within 0.1 of the best known value. The README's
example runs as it stands, until it converges. Then one row of the data is dropped, and the fit runs again.
"""

import argparse
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.race.race import BEST_KNOWN, MARGIN
from benchmarks.releases.against_release import RELEASE
from benchmarks.releases.earlier_commit import installed

README = "README"


class Fit(NamedTuple):
    arguments: list[str]  # of Python
    data: Path


def write_fit(name: str, folder: Path, seed: int, converges: bool) -> Fit:
    """Put the files of a fit into the folder."""
    if name == README:
        text = (harness.ROOT / "README.md").read_text(encoding="utf-8")
        (folder / "counts.csv").write_text(re.findall(r"```csv.*?\n(.*?)```", text, re.DOTALL)[0])
        (folder / "example.py").write_text(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0])
        return Fit(["example.py"], folder / "counts.csv")
    path = harness.collection_file(name)
    for file in path.parent.iterdir():
        shutil.copyfile(file, folder / file.name)
    target = [] if converges else ["--target", str(BEST_KNOWN[name] + MARGIN)]
    arguments = ["-m", "jaxfit", "fit", path.name, "--seed", str(seed), *target]
    return Fit(arguments, next(folder.glob("measurement*")))


def drop_a_row(table: Path) -> None:
    lines = table.read_text().splitlines(keepends=True)
    del lines[len(lines) // 2]
    table.write_text("".join(lines))


def seconds_of(arguments: list[str], folder: Path, variables: Mapping[str, str]) -> float:
    environment = os.environ | dict(variables)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - began


def measure(name: str, earlier_jaxfit: Path, seed: int, converges: bool) -> dict[str, float]:
    """The seconds of each kind of run. The two commits take turns."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        fit = write_fit(name, folder, seed, converges)
        earlier = {"PYTHONPATH": str(earlier_jaxfit), "JAXFIT_CACHE": str(folder / "earlier")}
        current = {"PYTHONPATH": "", "JAXFIT_CACHE": str(folder / "current")}
        seconds = {}
        for cache in ("empty", "full"):
            seconds[f"earlier, {cache} cache"] = seconds_of(fit.arguments, folder, earlier)
            seconds[f"{cache} cache"] = seconds_of(fit.arguments, folder, current)
        drop_a_row(fit.data)
        seconds["a row dropped"] = seconds_of(fit.arguments, folder, current)
        seconds["import jax"] = seconds_of(["-c", "import jax"], folder, current)
    return seconds


def summary(rounds: list[dict[str, float]]) -> dict[str, float]:
    seconds = {kind: statistics.median(times[kind] for times in rounds) for kind in rounds[0]}
    return seconds | {
        "empty over earlier": seconds["empty cache"] / seconds["earlier, empty cache"],
        "full less import": seconds["full cache"] - seconds["import jax"],
        "dropped over full": seconds["a row dropped"] / seconds["full cache"],
    }


def make_parser() -> argparse.ArgumentParser:
    parser = harness.make_parser(__doc__, cap=900)
    parser.add_argument("problems", nargs="*", help=f"those of the race, or {README}")
    parser.add_argument("--seeds", type=int, default=3, help="the number of rounds, whose median counts")
    parser.add_argument("--converge", action="store_true", help="give no target")
    parser.add_argument("--commit", default=RELEASE, help="the earlier commit; by default version 0.1.0")
    return parser


def main() -> None:
    options = harness.start(make_parser())
    names = options.problems or ([README] if options.quick else ["Boehm", "Bruno", "Rahman", README])
    report = Report("start_up", options.quick)
    report.say(f"Seconds of the whole process, against the commit {options.commit}.")
    with installed(options.commit) as earlier_jaxfit:
        for name in names:
            seeds = range(1 if options.quick else options.seeds)
            rounds = [measure(name, earlier_jaxfit, seed, options.converge) for seed in seeds]
            report.row({"problem": name} | summary(rounds))
