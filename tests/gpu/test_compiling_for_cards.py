"""XLA's own compiler and `ptxas`, for cards that are not there."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxfit.sources.problems import BUILT_IN

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]


def compiled(tmp_path, *words):
    """The rows of the script's table. It fails on a loop in an evaluation, a library call, or many waits."""
    if not Path(sys.prefix, "cuda-tools").is_dir():
        pytest.skip("the compilers for CUDA are absent: run scripts/install_cuda_tools.py")
    environment = os.environ | {"JAXFIT_RESULTS": str(tmp_path), "XLA_FLAGS": ""}
    command = [sys.executable, "-m", "benchmarks", "gpu_offline", *words]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "Faults: none." in done.stdout, done.stdout + done.stderr
    header, *rows = (line[2:-2].split(" | ") for line in done.stdout.splitlines() if line.startswith("| "))
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_the_evaluation_of_every_built_in_problem(tmp_path):
    rows = compiled(tmp_path, *BUILT_IN, "--methods", "de", "--parts", "evaluation")
    assert len(rows) == 2 * len(BUILT_IN)
    assert all(row["waits"] == "0" and row["registers"] for row in rows)


def test_sensitivities_and_adjoints(shared, tmp_path):
    words = "--methods", "lm", "lbfgs", "--parts", "evaluation", "refinement"
    rows = compiled(tmp_path, "Boehm", *words)
    assert {(row["method"], row["part"]) for row in rows} >= {("lm", "refinement"), ("lbfgs", "evaluation")}


def test_whole_generations(shared, tmp_path):
    rows = compiled(tmp_path, "Boehm", "--methods", "de", "cmaes", "es", "auto")
    assert sum(row["part"] == "step" for row in rows) == 8
