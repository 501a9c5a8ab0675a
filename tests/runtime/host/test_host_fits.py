"""Whole runs on the host. Most share one compiled search: `de` in two dimensions."""

import contextlib
import json
import math
import os
import random
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from processes import PATIENCE, alive, wait_for

import jaxfit
from jaxfit import Host, InputError
from jaxfit.cli import main

BOUNDS = [(-2, 2), (-2, 2)]
AB = {"a": (-2, 2), "b": (-2, 2)}
pytestmark = pytest.mark.filterwarnings("ignore:an evaluation failed")


def logging_to(log, function):
    def logged(*arguments):
        value = function(*arguments)
        with open(log, "a") as file:
            print(value, file=file)
        return value

    return logged


@pytest.mark.slow
def test_the_result_is_that_of_compiled_code_for_any_number_of_workers():
    def on_host(x):
        time.sleep(random.random() / 1000)
        return math.nan if x[0] > 1 else abs(x[0] - 0.5) + abs(x[1])

    def traced(x):
        return jnp.where(x[0] > 1, jnp.nan, abs(x[0] - 0.5) + abs(x[1]))

    expected = jaxfit.minimize(traced, BOUNDS, "de", seed=3, max_evals=300)
    for workers in (1, 3):
        result = jaxfit.minimize(on_host, BOUNDS, "de", seed=3, max_evals=300, workers=workers)
        np.testing.assert_allclose([result.fun, *result.x], [expected.fun, *expected.x], rtol=1e-12)
        assert (result.nfev, result.failures) == (300, expected.failures) and result.failures


@pytest.mark.parametrize("budget", [1, 47])
def test_max_evals_is_met_exactly_and_the_last_evaluations_count(budget, tmp_path):
    problem = Host(logging_to(tmp_path / "log", lambda p: p["a"] + p["b"]), AB, workers=3)
    result, values = jaxfit.fit(problem, "de", max_evals=budget), np.loadtxt(tmp_path / "log", ndmin=1)
    assert (result.evaluations, len(values), result.stop_reason) == (budget, budget, "max_evals")
    assert result.best_value == values.min()


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["max_time", "time_limit"])
def test_the_clock_cuts_a_hanging_batch(runs, limit):
    problem = Host(lambda p: time.sleep(600) if p["a"] > 1.7 else p["a"], AB, workers=4)
    jaxfit.fit(problem.replace(objective=lambda p: 0), "de", max_evals=1)  # so that it is compiled
    result = jaxfit.fit(problem, "de", **{limit: 3})
    assert (result.stop_reason, result.failures) == (limit, {})
    assert result.evaluations < 30 and result.best_value == result.best_parameters["a"]
    assert os.listdir(runs) == []


def test_a_run_in_which_everything_fails_ends_soon():
    with pytest.warns(UserWarning, match="KeyError: 'typo'"):
        result = jaxfit.fit(Host(lambda p: p["typo"], AB, workers=1), "de", max_evals=10**5)
    assert result.stop_reason == "failed" and 100 <= result.evaluations <= 300  # it looks after some batches


def test_a_target_ends_the_batch():
    result = jaxfit.fit(Host(lambda p: p["a"], AB, workers=1), "de", target=0)
    assert result.stop_reason == "target" and result.evaluations < 30


@pytest.mark.slow
def test_an_asynchronous_method_goes_on_while_one_evaluation_hangs(tmp_path):
    def function(p):
        with contextlib.suppress(FileExistsError):
            os.mkdir(tmp_path / "first")
            time.sleep(600)
        return p["a"] ** 2 + p["b"] ** 2

    result = jaxfit.fit(Host(function, AB, workers=2), "ade", target=1e-4, max_time=PATIENCE)
    assert (result.stop_reason, result.failures) == ("target", {})


@pytest.mark.slow
def test_refining_takes_over_the_workers_of_an_asynchronous_method(tmp_path):
    def function(p):
        time.sleep(random.random() / 500)
        return p["a"] ** 2 + p["b"] ** 2

    result = jaxfit.fit(Host(function, AB, workers=3), "ade", refine=True, max_evals=200)
    assert result.evaluations == 200 and result.best_value == pytest.approx(function(result.best_parameters))


def test_a_noisy_function_gets_a_fresh_estimate(tmp_path):
    def noisy(p, seed):
        value = p["a"] ** 2 + random.Random(seed).gauss(0, 1)
        with open(tmp_path / "log", "a") as file:
            print(seed, p["a"], value, file=file)
        return value

    result = jaxfit.fit(Host(noisy, AB, workers=1), "de", max_evals=300)
    seeds, a, values = np.loadtxt(tmp_path / "log").T
    assert result.evaluations == len(values) == 300
    assert len(set(seeds[-32:]) - set(seeds[:-32])) == 32 and set(a[-32:]) == {result.best_parameters["a"]}
    assert result.best_value == pytest.approx(values[-32:].mean())
    assert result.standard_error == pytest.approx(values[-32:].std(ddof=1) / 32**0.5)


@pytest.mark.parametrize(
    "problem",
    [Host(lambda p: random.random(), AB, noisy=True), Host(["printf", "%s\n", "{a}", "{b}", "{seed}"], AB)],
)
def test_the_other_ways_to_be_noisy(problem):
    assert jaxfit.fit(problem, "de", max_evals=40).standard_error > 0


@pytest.mark.slow
def test_constraints_and_integers():
    parameters = {"a": (-2, 2), "n": jaxfit.Parameter(0, 9, integer=True)}
    problem = Host(lambda p: p["a"] + p["n"], parameters, subject_to=lambda p: [1 - p["a"], 2.5 - p["n"]])
    result = jaxfit.fit(problem, "de", target=4.001, max_evals=5000)
    assert result.success and result.best_value >= 4 and result.best_parameters["n"] == 3
    assert list(result.failures) == [problem.evaluate({"a": 0}).failure]


@pytest.mark.parametrize("name", ["lm", "adam", "lbfgs"])
def test_a_method_that_needs_derivatives_is_refused_before_the_start(name, tmp_path):
    with pytest.raises(InputError, match="needs derivatives"):
        jaxfit.fit(Host(logging_to(tmp_path / "log", len), AB), name)
    assert not (tmp_path / "log").exists()


PROBLEM_FILE = """
import jaxfit
OFFSET = 1
def cost(p):
    print("chatter")
    return OFFSET + abs(p["a"]) + abs(p["b"]) + p["c"]
parameters = {"a": (-2, 2), "b": (-2, 2), "c": (0, 1)}
problem = jaxfit.Host(cost, parameters, note="synthetic")
failing = jaxfit.Host(["sh", "fail.sh"], parameters, parameter_file="p")
"""


@pytest.fixture
def command(capfd, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("sub").mkdir()
    Path("sub/file.py").write_text(PROBLEM_FILE)
    Path("sub/fail.sh").write_text("echo no licence >&2; exit 1")
    return lambda line: (main(line.split()), *capfd.readouterr())


def test_the_command_line_fits_and_evaluates(command):
    status, out, _ = command(
        "fit sub/file.py --algorithm de --fix c=0 --bounds a=1:2 --cores 1 --target 2.1 --json"
    )
    assert status == 0 and 2 <= json.loads(out)["best_value"] <= 2.1
    status, out, _ = command("evaluate sub/file.py --json")
    assert (status, json.loads(out)["points"]) == (0, [{"name": "nominal", "value": 1.5}])


def test_the_command_line_shows_the_first_cause_and_its_folder(command, runs):
    warnings.resetwarnings()
    status, out, err = command("fit sub/file.py:failing --algorithm de --fix c=0 --max-evals 20 --json")
    assert (status, json.loads(out)["stop_reason"]) == (1, "failed")
    assert err.count("no licence") == 1 and str(runs) in err


@pytest.mark.parametrize(
    "words",
    [
        "check",
        "simulate",
        "fit --rtol 1",
        "fit --export e",
        "evaluate --gradient",
        "evaluate --simulations s",
    ],
)
def test_what_a_host_does_not_support_gives_an_error(command, words):
    status, _, err = command(f"{words} sub/file.py")
    assert status == 2 and f"{words.split()[:2][-1]} does not apply to a Host" in err


UNGUARDED_SCRIPT = """
import os, signal, time, jaxfit
signal.signal(signal.SIGINT, signal.default_int_handler)
print("begun", flush=True)
here, calls = os.getcwd(), []
def cost(x):
    calls.append(x)
    if len(calls) > 2:
        os.system("setsid sleep 600 &")
        open(f"{here}/hanging-{os.getpid()}", "w").close()
        time.sleep(600)
    return 1.5
result = jaxfit.minimize(cost, [(-2, 2)] * 2, "de", workers=2)
print(result.stop_reason, result.fun, result.nfev, result.failures)
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_no_process_outlives_a_signal_and_ctrl_c_returns_the_best_so_far(name, runs):
    Path("script.py").write_text(UNGUARDED_SCRIPT)
    with subprocess.Popen([sys.executable, "script.py"], stdout=subprocess.PIPE, process_group=0) as process:
        try:
            wait_for(lambda: len(list(Path().glob("hanging-*"))) == 2)
            os.killpg(process.pid, getattr(signal, name))  # as a terminal does
            out = process.communicate(timeout=PATIENCE)[0].decode()
        finally:
            process.kill()
    assert out == ("begun\ninterrupted 1.5 4 {}\n" if name == "SIGINT" else "begun\n")
    wait_for(lambda: not alive())
    assert os.listdir(runs) == []
