"""What only a real GPU can show: `pytest -m hardware`."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

import jaxfit
from benchmarks.gpu import agreement, problems
from jaxfit.core.device_rule import find_gpus
from jaxfit.sources.problems import BUILT_IN

pytestmark = [pytest.mark.slow, pytest.mark.hardware]


@pytest.fixture(autouse=True)
def gpus():
    return find_gpus() or pytest.skip("JAX finds no NVIDIA GPU")


@pytest.mark.parametrize("name", BUILT_IN)
def test_values_and_gradients_agree_with_the_cpu(name):
    problem = problems.load(name)
    value, gradient = agreement.errors(problem, problems.near_nominal(problem, 40))
    assert value <= 1e-6 and (gradient or 0) <= 1e-4


@pytest.mark.parametrize("algorithm", ["auto", "de", "cmaes", "es"])
def test_a_seed_repeats_its_run(gpus, algorithm):
    problem = problems.load("feedback", device="gpu")
    first, second = (jaxfit.fit(problem, algorithm, max_evals=100_000) for _ in range(2))
    assert first.device == gpus.name and first.best_parameters == second.best_parameters
    assert np.isclose(problem.replace(device="cpu").evaluate(first).value, first.best_value, rtol=1e-6)


@pytest.mark.parametrize("tool", ["memcheck", "racecheck", "synccheck"])
@pytest.mark.parametrize("name", ["robertson", "gap-gene"])
def test_compute_sanitizer_finds_nothing(name, tool):
    sanitizer = shutil.which("compute-sanitizer") or pytest.skip("compute-sanitizer is not on the PATH")
    evaluate = [sys.executable, "-m", "jaxfit", "evaluate", name, "--gradient", "--device", "gpu"]
    command = [sanitizer, "--tool", tool, "--error-exitcode", "1", "--kernel-name", "kns=jobs_", *evaluate]
    done = subprocess.run(command, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stdout + done.stderr
