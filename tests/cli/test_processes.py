"""What only a process of its own shows: the terminal, Ctrl-C, and the cache between runs."""

import json
import os
import pty
import select
import signal
import subprocess
import sys

import pytest

JAXFIT = [sys.executable, "-m", "jaxfit"]
PATIENCE = 300  # seconds, only so that a fault cannot hang the tests


def read_until(terminal, text):
    seen = b""
    while text not in seen:
        assert select.select([terminal], [], [], PATIENCE)[0], seen
        seen += os.read(terminal, 4096)


@pytest.fixture
def heeding_ctrl_c():
    """A background job ignores Ctrl-C, and would hand that down to its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
@pytest.mark.usefixtures("heeding_ctrl_c")
def test_a_terminal_shows_progress_and_ctrl_c_prints_the_best_so_far():
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*JAXFIT, "fit", "phosphorelay", "--algorithm", "cmaes", "--set", "restarts=1000000", "--json"],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
    ) as process:
        os.close(theirs)
        try:
            read_until(ours, b"best ")
            process.send_signal(signal.SIGINT)
            out, _ = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
            os.close(ours)
    result = json.loads(out)
    assert (process.returncode, result["stop_reason"]) == (130, "interrupted")
    assert result["best_value"] < 100
    assert list(result["best_parameters"]) == ["k1", "k2", "k3", "k4"]


@pytest.mark.slow
def test_a_second_run_compiles_nothing_large_and_survives_a_damaged_cache(tmp_path):
    def fit():
        command = [*JAXFIT, "fit", "phosphorelay", "--algorithm", "de", "--max-evals", "200", "--json"]
        environment = os.environ | {"JAXFIT_CACHE": str(tmp_path)}
        done = subprocess.run(command, env=environment, capture_output=True, check=True, timeout=PATIENCE)
        return json.loads(done.stdout)["best_value"], done.stderr

    def large_entries():
        names = ("*.o", "jaxfit_program_*", "jaxfit_shortcut_*")
        return [{path: path.stat().st_mtime_ns for path in tmp_path.glob(name)} for name in names]

    first, entries = fit(), large_entries()
    assert all(entries)
    assert fit() == first == (first[0], b"")
    assert large_entries() == entries
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:50])
    assert fit()[0] == first[0]


def test_a_reader_that_leaves_early_causes_no_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(
        [*JAXFIT, "list", "problems"], stdout=writing, stderr=subprocess.PIPE, timeout=PATIENCE
    )
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")
