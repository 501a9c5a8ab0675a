"""A quick sample of the benchmarks that check the stiff engine's results. Times are not judged here."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
EXPECTED = {
    "stiff_correctness": r"\| Rodas5P \| 5 \|.*\| True \|",
    "stiff_gradients": r"\| boehm \| 6 \|.*\| True \|",
    "large_networks": r"\| 20 \| 60 \|.*\| 0 \| [\d.]+e-(0[6-9]|1\d) \|",
    "feedback_fits": r"3 of 3 seeds get below",
}


@pytest.mark.parametrize("name", EXPECTED)
def test_quick_sample_prints_and_saves_its_table(shared, tmp_path, own_core, name):
    environment = os.environ | {"JAXFIT_SHARED": str(shared.resolve()), "JAXFIT_RESULTS": str(tmp_path)}
    command = [sys.executable, BENCHMARKS / f"{name}.py", "--quick"]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(EXPECTED[name], done.stdout), done.stdout
    assert (tmp_path / f"{name}-quick.md").read_text() == done.stdout
