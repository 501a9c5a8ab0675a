"""Several GPUs of one machine share a population. Forced host devices stand in for them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import sys, warnings
import numpy as np
import jaxfit
from benchmarks.gpu import problems
from benchmarks.gpu.emulator import Emulator, emulating

launch, jobs = Emulator._launch, []

def counted(emulator, source, kernel, blocks, shapes, queue, sizes, active, *rest):
    jobs.append(int(active.sum()))
    return launch(emulator, source, kernel, blocks, shapes, queue, sizes, active, *rest)

on_cpu = problems.load("phosphorelay", device="cpu", solver="tsit5")
points = dict(zip(on_cpu.parameters, problems.near_nominal(on_cpu, 300).T))
Emulator._launch = counted
with emulating():
    actual = on_cpu.replace(device="gpu").evaluate(points).value
np.testing.assert_allclose(actual, on_cpu.evaluate(points).value, rtol=1e-12)
print(max(jobs))

warnings.simplefilter("error", UserWarning)
model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"x": "x0"})
decay = jaxfit.Problem(model, {"time": [1, 2], "x": [1.5, 0.75]}, {"k": (0.1, 2), "x0": (1, 5)})
with emulating():
    first = jaxfit.fit(decay.replace(device="gpu"), max_evals=300, out=sys.argv[1])
    slope = decay.replace(device="gpu").evaluate({"k": 1, "x0": 3}, gradient=True).gradient["x0"]
    last = jaxfit.fit(decay.replace(device="cpu"), max_evals=3000, out=sys.argv[1], resume=True)
assert first.device != "cpu" == last.device and last.best_value < 1e-12
decayed = np.exp([-1, -2])
np.testing.assert_allclose(slope, 2 * (3 * decayed - [1.5, 0.75]) @ decayed, rtol=1e-5)
"""


@pytest.mark.slow
def test_each_of_three_cards_gets_a_part_of_the_members_and_a_fit_goes_on_on_the_cpu(tmp_path):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    folder, environment = Path(__file__).parents[2], os.environ | {"XLA_FLAGS": flags}
    printed = subprocess.check_output(
        [sys.executable, "-c", SCRIPT, tmp_path / "run"], cwd=folder, env=environment, timeout=300
    )
    assert 100 <= int(printed) < 200
