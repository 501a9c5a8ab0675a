"""A GPU that gives wrong numbers, cannot launch or runs out of memory must not spoil a fit."""

import json
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxfit
from benchmarks.gpu.emulator import Emulator, emulating
from benchmarks.gpu.stand_in import SMALL
from jaxfit.analysis.diagnostics.kernel_check import kernel_failure
from jaxfit.cli import main
from jaxfit.core.devices import computing_on, platform
from jaxfit.fitting.workload import Workload
from jaxfit.objective.evaluation import gpu_trial
from jaxfit.runtime.search.local_islands import LocalIslands

pytestmark = pytest.mark.slow
BEST = {"k": np.log(2), "x0": 3}


def decay(rhs=lambda t, y, p: -p["k"] * y, **options):
    model = jaxfit.ODE(rhs, initial={"x": "x0"})
    data = {"time": [1, 2], "x": [1.5, 0.75]}
    return jaxfit.Problem(model, data, {"k": (0.1, 2), "x0": (1, 5)}, solver="tsit5", **options)


def fit(problem, **options):
    return jaxfit.fit(problem, "de", target=1e-12, max_evals=20_000, **options)


@pytest.fixture
def emulator(monkeypatch):
    """The rule chooses the GPU for any fit, and no earlier trial of a kernel is remembered."""
    monkeypatch.setattr(
        gpu_trial, "cache", SimpleNamespace(read=lambda name: None, write=lambda *entry: None)
    )
    monkeypatch.setattr(Workload, "best_plan", lambda workload, gpus, cores: workload.plan_for(gpus))
    with emulating() as emulator:
        yield emulator


def with_wrong_numbers(emulator, monkeypatch):
    def scaled(product):
        name = product[1]
        return f"{name}_right = {product[2]}\n{name} = fmul double {name}_right, 1.001"

    emulator.edit = lambda text: re.sub(r"(%\w+) = (fmul [a-z ]*double .*)", scaled, text)
    return "differ"


def with_failing_launch(emulator, monkeypatch):
    def refuse(*_):
        raise RuntimeError("CUDA_ERROR_INVALID_PTX")

    monkeypatch.setattr(Emulator, "_launch", refuse)
    return "INTERNAL|UNKNOWN"


def test_a_sound_gpu_does_the_fit(emulator, recwarn):
    result = fit(decay())
    assert result.device == SMALL.name and result.best_parameters == pytest.approx(BEST, rel=1e-4)
    assert len(emulator.launched) > 20 and not recwarn.list


@pytest.mark.parametrize("damage", [with_wrong_numbers, with_failing_launch])
def test_a_broken_gpu_is_left_with_a_warning_unless_it_was_named(emulator, monkeypatch, damage):
    cause = damage(emulator, monkeypatch)
    with pytest.warns(UserWarning, match=f"goes on on the CPU.*({cause})"):
        result = fit(decay())
    assert result.device == "cpu" and result.best_parameters == pytest.approx(BEST, rel=1e-4)
    for work in (fit, jaxfit.Problem.evaluate):
        with pytest.raises(jaxfit.InputError, match=f"GPU cannot do this work.*({cause})"):
            work(decay(device="gpu"))
    with computing_on("gpu"):
        assert re.search(cause, kernel_failure())


def test_the_doctors_kernels_work_in_both_layouts(emulator):
    with computing_on("gpu"):
        assert kernel_failure() is None
    assert {source.jobs_in_block for source in emulator.launched} == {1, 32}


def test_a_fit_that_runs_out_of_memory_keeps_what_it_has_found(emulator, monkeypatch, tmp_path):
    advance, calls = LocalIslands.advance, []

    def failing_in_the_fourth_call(fleet, steps, *arguments, **options):
        calls.append(platform())
        if calls.count("gpu") == 4 and platform() == "gpu":
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return advance(fleet, min(steps, 3), *arguments, **options)

    monkeypatch.setattr(LocalIslands, "advance", failing_in_the_fourth_call)
    with pytest.warns(UserWarning, match="goes on on the CPU: it ran out of memory"):
        result = fit(decay(), out=tmp_path / "run")
    assert calls[-1] == "cpu" == result.device == jaxfit.load(tmp_path / "run").device
    assert result.best_parameters == pytest.approx(BEST, rel=1e-4)
    assert result.history.evaluations.is_monotonic_increasing
    assert (np.diff(result.history.best_value) <= 0).all()


def test_a_model_without_a_kernel_goes_to_the_cpu_and_both_warnings_name_its_operation(emulator):
    def with_a_transform(t, y, p):
        return -p["k"] * jnp.fft.fft(y).real

    with pytest.warns(UserWarning) as caught:
        result = fit(decay(with_a_transform))
    assert result.device == "cpu" and result.best_parameters == pytest.approx(BEST, rel=1e-4)
    assert all("jnp.fft.fft(y)" in str(warning.message) for warning in caught)
    assert "many times slower" in str(caught[-1].message)


def test_the_json_has_the_warning_and_the_device(emulator, monkeypatch, capsys):
    with_wrong_numbers(emulator, monkeypatch)
    assert main("fit phosphorelay --algorithm de --max-evals 99 --json".split()) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert result["device"] == "cpu" and "on the CPU" in result["warnings"][0]
    assert result["warnings"][0] in printed.err


def test_the_gradient_of_a_model_with_gammaln_has_a_kernel(emulator, recwarn):
    model = jaxfit.ODE(lambda t, y, p: jnp.exp(-gammaln(p["n"])) + 0 * y, {"x": 0.0})
    problem = jaxfit.Problem(model, {"time": [1], "x": [0]}, {"n": (1, 10)}, device="gpu")
    # The value is 1 / gamma(n)^2, and digamma(3) is 1.5 minus Euler's constant.
    assert problem.evaluate({"n": 3}, gradient=True).gradient["n"] == pytest.approx(
        (np.euler_gamma - 1.5) / 2
    )
    assert emulator.launched and not recwarn.list


BUSY_CARD = """
import sys
from jax._src import hardware_utils, xla_bridge
from jaxfit.cli import main

def busy():
    raise RuntimeError("all CUDA-capable devices are busy")

hardware_utils.has_visible_nvidia_gpu = lambda: True
xla_bridge.register_backend_factory("cuda", busy, priority=500, fail_quietly=False)
sys.exit(main("fit phosphorelay --algorithm de --max-evals 99 --json".split()))
"""


def test_a_gpu_that_does_not_start_leaves_the_fit_to_the_cpu(monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    result = json.loads(subprocess.check_output([sys.executable, "-c", BUSY_CARD], timeout=300))
    assert result["device"] == "cpu" and "devices are busy" in result["warnings"][0]
