"""A bad evaluation costs only itself, leaves no process behind, and has its folder kept."""

import ctypes
import json
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from processes import alive

from jaxfit import Host
from jaxfit.core.errors import Failure

A = {"a": (0, 1)}
STRAYS = "sleep 600 & setsid sh -c 'sleep 600 & sleep 600' &"
pytestmark = pytest.mark.filterwarnings("ignore:an evaluation failed")


def check_one_failure(problem, runs, failure, cause):
    with pytest.warns(UserWarning, match=cause) as warned, problem.definition.pool() as pool:
        ended = []
        for a in (0.0, 1.0, 0.5):
            pool.submit(a, [a], 0)
            ended += [result for _, result in pool.collect(math.inf)]
            assert not [process for process in alive() if "sleep" in process]
    assert [result.failure for result in ended] == [Failure.NONE, failure, Failure.NONE]
    assert (ended[0].value, ended[2].value) == (0, 0.5)
    (kept_folder,) = runs.glob("*/*")
    assert str(kept_folder) in str(warned[0].message) and warned[0].filename == __file__
    assert json.loads((kept_folder / "values.json").read_text()) == {"a": 1}
    assert (kept_folder / "cause.txt").read_text().startswith(ended[1].cause)
    assert (kept_folder / "stdout.txt").read_bytes().startswith(b"at 1.0\n")
    assert sum(path.stat().st_size for path in kept_folder.iterdir()) < 2**21


@pytest.mark.slow
@pytest.mark.parametrize(
    ("misdeed", "failure", "cause"),
    [
        (lambda: 1 / 0, Failure.RAISED, "ZeroDivisionError"),
        (lambda: sys.exit(0), Failure.RAISED, "SystemExit"),
        (lambda: input(), Failure.RAISED, "EOFError"),
        (lambda: Path("data.csv").read_text(), Failure.RAISED, "folder of its own"),
        (lambda: os._exit(0), Failure.CRASHED, "status 0"),
        (lambda: ctypes.string_at(0), Failure.CRASHED, "SIGSEGV"),
        (lambda: (os.system(STRAYS), os.kill(os.getpid(), signal.SIGKILL)), Failure.CRASHED, "SIGKILL"),
        (lambda: (os.system(STRAYS), time.sleep(600)), Failure.TIMED_OUT, "timeout of 1 s"),
        (lambda: os.system(STRAYS) + math.nan, Failure.BAD_VALUE, "the value is nan"),
        (lambda: -math.inf, Failure.BAD_VALUE, "the value is -inf"),
        (lambda: None, Failure.NO_NUMBER, "returned None"),
        (lambda: "1.5", Failure.NO_NUMBER, "returned '1.5'"),
    ],
)
def test_a_bad_function_fails_with_its_cause(misdeed, failure, cause, runs):
    def function(p):
        print("at", p["a"])
        return misdeed() if p["a"] == 1 else p["a"]

    timeout = 1 if failure == Failure.TIMED_OUT else None
    check_one_failure(Host(function, A, workers=1, timeout=timeout), runs, failure, cause)


@pytest.mark.parametrize(
    ("misdeed", "failure", "cause"),
    [
        ("echo 1; echo no licence >&2; exit 3", Failure.CRASHED, "status 3, after the line 'no licence'"),
        (f"{STRAYS} kill -SEGV $$", Failure.CRASHED, "SIGSEGV"),
        (f"trap '' TERM; {STRAYS} sleep 600", Failure.TIMED_OUT, "timeout"),
        (f"{STRAYS} echo NaN", Failure.BAD_VALUE, "nan"),
        ("printf '\\377\\000\\033'", Failure.NO_NUMBER, "no number"),
        ("echo step 12 failed", Failure.NO_NUMBER, "'step 12 failed'"),
        ("cat", Failure.NO_NUMBER, "no number"),
        ("yes", Failure.NO_NUMBER, "printed more than 4 MB"),
    ],
)
def test_a_bad_program_fails_with_its_cause(misdeed, failure, cause, runs, monkeypatch):
    monkeypatch.setattr("jaxfit.runtime.host.workers._MAX_OUTPUT", 2**22)
    Path("run.sh").write_text(f"echo at $1\nif [ $1 = 1.0 ]; then {misdeed}\nelse {STRAYS} echo $1; fi")
    problem = Host(["sh", "run.sh", "{a}"], A, workers=1, timeout=1 if failure == Failure.TIMED_OUT else None)
    check_one_failure(problem, runs, failure, cause)


@pytest.mark.slow
def test_the_start_of_a_worker_is_not_charged_to_the_timeout():
    class SlowToLoad:
        def __reduce__(self):
            return time.sleep, (1.2,)

    def function(p, _=SlowToLoad()):  # noqa: B008
        return p["a"] or os._exit(1)

    evaluation = Host(function, A, workers=1, timeout=1).evaluate({"a": [1, 0, 1]})
    assert evaluation.failure == [None, "the worker exited with status 1", None]


def test_an_engine_from_the_first_call_lives_on_and_other_processes_are_left_alone():
    engines = []

    def function(p):
        engines[:] = engines or [subprocess.Popen(["sleep", "600"])]
        return engines[0].poll() or 0

    with subprocess.Popen(["sleep", "600"]) as bystander:
        values = Host(function, A, workers=1).evaluate({"a": [0, 0, 0]}).value
        status = bystander.poll()
        bystander.kill()
    assert (values.tolist(), status) == ([0, 0, 0], None)


def test_a_worker_that_is_suspended_for_a_while_goes_on():
    def function(p):
        return os.system(f"kill -STOP {os.getpid()}; sleep 0.2; kill -CONT {os.getpid()}")

    assert Host(function, A).evaluate().value == 0


def test_kept_folders_are_limited_in_number_and_size_and_overwrite_nothing():
    def function(p):
        Path("cause.txt").write_text("the program's own")
        with open("huge", "wb") as file:
            file.truncate(2**30)
        return math.nan if p["a"] else None

    Path("kept").mkdir()
    Path("kept/mine").write_text("mine")
    for _ in range(2):
        Host(function, A, workers=1, folder="kept").evaluate({"a": [1] * 15 + [0]})
    Host(function, A, folder="kept", keep="none").evaluate()
    folders = list(Path("kept").glob("*/*"))
    assert len(folders) == 2 * 11 and len(os.listdir("kept")) == 3
    assert not list(Path("kept").rglob("huge"))
    assert {(folder / "cause.txt").read_text() for folder in folders} == {"the program's own"}
    assert "huge was too large" in (folders[0] / "jaxfit-cause.txt").read_text()


def test_a_reader_that_fails_is_named():
    evaluation = Host(["echo", "{a}"], A, read=lambda folder: (folder / "out").read_text()).evaluate()
    assert math.isnan(evaluation.value) and evaluation.failure.startswith("read raised FileNotFoundError")
