"""XLA's own compiler and `ptxas`, for cards that are not there."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxfit.sources.problems import BUILT_IN

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
# One process serves all commands, because it generates and assembles each kernel only once.
RUN_EACH_COMMAND = """
import gc, sys
gc.set_threshold(10**6)
from benchmarks.__main__ import main
sys.exit(any([main(["gpu_offline", *command.split()]) for command in sys.argv[1:]]))
"""


def compiled(tmp_path, *commands):
    """The rows of each command. One fails on a loop in an evaluation, a library call, or many waits."""
    if not Path(sys.prefix, "cuda-tools").is_dir():
        pytest.skip("the compilers for CUDA are absent: run scripts/install_cuda_tools.py")
    environment = os.environ | {"JAXFIT_RESULTS": str(tmp_path)}
    words = [sys.executable, "-c", RUN_EACH_COMMAND, *commands]
    done = subprocess.run(words, cwd=ROOT, env=environment, capture_output=True, text=True)
    *reports, _ = done.stdout.split("Faults: none.")
    assert done.returncode == 0 and len(reports) == len(commands), done.stdout + done.stderr
    return [rows_of(report) for report in reports]


def rows_of(report):
    header, *rows = (line[2:-2].split(" | ") for line in report.splitlines() if line.startswith("| "))
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_the_evaluation_of_every_built_in_problem(tmp_path):
    (rows,) = compiled(tmp_path, f"{' '.join(BUILT_IN)} --methods de --parts evaluation")
    assert len(rows) == 2 * len(BUILT_IN)
    assert all(row["waits"] == "0" and row["registers"] for row in rows)


def test_sensitivities_adjoints_and_whole_generations(shared, tmp_path):
    """All kernels, and the default method, are compiled for both cards. The other methods get one each."""
    derivatives, *generations = compiled(
        tmp_path,
        "Boehm --methods lm lbfgs --parts evaluation refinement",
        "Boehm --cards H100 --methods auto cmaes",
        "Boehm --cards RTX-4090 --methods auto de es",
    )
    parts = {(row["method"], row["part"]) for row in derivatives}
    assert parts >= {("lm", "refinement"), ("lbfgs", "evaluation")}
    assert [sum(row["part"] == "step" for row in rows) for rows in generations] == [2, 3]
