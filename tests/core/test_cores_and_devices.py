"""How many cores and devices are used, and that the results do not depend on it."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxfit
from jaxfit.cli import main
from jaxfit.core.machine import available_cores, share_the_gpu
from jaxfit.lanes import run

V2, V1 = "0::/job/step\n", "5:memory:/other\n4:cpu,cpuacct:/job\n"


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("groups", "files", "slurm", "expected"),
    [
        (None, {}, {}, 64),
        (V2, {"job/step/cpu.max": "max 100000"}, {}, 64),
        (V2, {"job/step/cpu.max": "250000 100000"}, {}, 3),
        (V2, {"job/step/cpu.max": "800000 100000", "job/cpu.max": "200000 50000"}, {}, 4),
        (V2, {"cpu.max": "1000 100000"}, {}, 1),
        (V2, {"cpu.max": "", "job/cpu.max": "5 0"}, {}, 64),
        (V1, quota("cpu,cpuacct/job", -1), {}, 64),
        (V1, quota("cpu,cpuacct", 600000), {}, 6),
        ("3:cpuacct,cpu:/job\n", quota("cpu/job", 200000), {}, 2),
        (None, {}, {"SLURM_CPUS_PER_TASK": "5", "SLURM_CPUS_ON_NODE": "20"}, 5),
        (None, {}, {"SLURM_CPUS_ON_NODE": "200"}, 64),
        (None, {}, {"SLURM_CPUS_PER_TASK": "2(x3)"}, 64),
        (V2, {"cpu.max": "300000 100000"}, {"SLURM_CPUS_PER_TASK": "8"}, 3),
    ],
)
def test_the_tightest_limit_on_cores_holds(groups, files, slurm, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.setattr(os, "environ", slurm)
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert available_cores(tmp_path) == expected


@pytest.mark.parametrize(
    ("environment", "expected"), [({}, "false"), ({"XLA_PYTHON_CLIENT_PREALLOCATE": "1"}, "1")]
)
def test_a_gpu_is_not_preallocated_unless_the_user_says_so(environment, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(environment))
    share_the_gpu()
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == expected


DECAY = """
import jaxfit
model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"x": "x0"})
data = {"time": [1, 2], "x": [1.5, 0.75]}
problem = jaxfit.Problem(model, data, {"k": (0.1, 5), "x0": (1, 9)}, solver="tsit5")
"""
BEST = {"k": np.log(2), "x0": 3}


@pytest.fixture
def decay():
    names = {}
    exec(DECAY, names)
    return names["problem"]


@pytest.fixture
def decay_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "decay.py").write_text(DECAY)
    return str(tmp_path / "decay.py")


@pytest.mark.slow
def test_results_are_the_same_on_any_number_of_threads(decay):
    points = {"k": np.linspace(-900, 90, 1001)}
    one, *others = (decay.replace(cores=cores).evaluate(points, gradient=True) for cores in (1, 2, 5))
    assert 100 < np.isfinite(one.value).sum() < 900
    for other in others:
        np.testing.assert_array_equal([other.value, other.gradient["k"]], [one.value, one.gradient["k"]])
        assert other.failure == one.failure


def test_the_command_line_takes_cores_and_gives_gradients(decay_file, capsys):
    line = "--gradient --cores 1 --device cpu --json --fix k=0 --fix x0=2"
    assert main(["evaluate", decay_file, *line.split()]) == 0
    [point] = json.loads(capsys.readouterr().out)["points"]
    assert point["gradient"] == pytest.approx({"k": -12, "x0": 3.5})


def test_a_gpu_that_is_not_there_is_reported(decay_file):
    done = subprocess.run(
        [sys.executable, "-m", "jaxfit", "evaluate", decay_file, "--device", "gpu"],
        env=os.environ | {"CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, "finds no gpu" in done.stderr) == (2, True)


ON_DEVICES = """
import json, jax, numpy as np
evaluation = problem.evaluate({"k": np.linspace(0, 2, 7), "x0": [3] * 7}, gradient=True)
fits = [jaxfit.fit(problem, name, max_evals=1500).best_parameters for name in ("lm", "de")]
course = problem.simulate({"k": 0, "x0": 3})["x"].tolist()
values, gradients = evaluation.value.tolist(), evaluation.gradient["k"].tolist()
print(json.dumps([jax.device_count(), values, gradients, fits, course]))
"""


@pytest.mark.slow
def test_a_population_is_split_between_several_devices(decay):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    done = subprocess.run(
        [sys.executable, "-c", DECAY + ON_DEVICES],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    devices, values, gradients, fits, course = json.loads(done.stdout)
    alone = decay.evaluate({"k": np.linspace(0, 2, 7), "x0": [3] * 7}, gradient=True)
    assert (devices, course) == (4, [3, 3])
    np.testing.assert_allclose([values, gradients], [alone.value, alone.gradient["k"]], rtol=1e-10)
    assert fits == [pytest.approx(BEST, rel=1e-2)] * 2


@pytest.mark.slow
def test_a_search_in_float32_reports_its_value_in_float64(decay):
    result = jaxfit.fit(decay.replace(search_dtype="float32"), "cmaes", max_evals=1500)
    assert result.best_parameters == pytest.approx(BEST, rel=1e-3)
    assert result.best_value == pytest.approx(decay.evaluate(result).value, rel=1e-6, abs=1e-20)


def test_thirty_conditions_compile_one_kernel_to_simulate_and_one_to_compare(monkeypatch):
    plans, outline = [], run.outline
    monkeypatch.setattr(run, "outline", lambda plan, *rest: plans.append(plan) or outline(plan, *rest))
    doses = np.arange(1, 31)
    problem = jaxfit.Problem(
        jaxfit.ODE(lambda t, y, p: p["dose"] - y, {"x": 0}),
        {"time": doses / 10, "x": 0 * doses, "condition": doses},
        conditions={dose: {"dose": dose} for dose in doses.tolist()},
        solver="tsit5",
    )
    assert problem.evaluate().value == pytest.approx(np.sum((doses * (1 - np.exp(-doses / 10))) ** 2))
    assert len(plans) == 2
