"""Ctrl-C, SIGTERM, a crash and a full disk keep what an analysis has done, and the same call continues it."""

import contextlib
import errno
import functools
import shutil
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from known_problems import fit, linear, signal_after

import jaxfit
from jaxfit.analysis.store import analysis_store
from jaxfit.api.opening import opened
from jaxfit.runtime.driver.driver import RunDriver

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("stopping"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.parametrize("kind", [jaxfit.Profiles, jaxfit.Bootstrap, jaxfit.Samples]),
]
ANALYSES = {
    jaxfit.Profiles: jaxfit.profile,
    jaxfit.Bootstrap: functools.partial(jaxfit.bootstrap, replicates=100),
    jaxfit.Samples: functools.partial(jaxfit.sample, chains=4, warmup=20, draws=300),
}


@pytest.fixture(scope="module")
def new_run(tmp_path_factory):
    """Return a function that copies one run's folder. All copies share their compiled programs."""
    problem, original = linear(), tmp_path_factory.mktemp("original") / "run"
    fit(problem, out=original)
    return lambda: jaxfit.load(shutil.copytree(original, tmp_path_factory.mktemp("copy") / "run"), problem)


@pytest.fixture(autouse=True)
def default_ctrl_c():
    """A shell's background job ignores Ctrl-C, and jaxfit would respect that."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def uninterrupted(kind, new_run):
    return ANALYSES[kind](new_run())


def full_disk():
    return mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left on device"))


def always_saving():
    return mock.patch.object(RunDriver, "is_save_due", True)


def stored(run, kind):
    return analysis_store.stored(opened(run), kind)


def assert_same(findings, expected):
    assert findings.stop_reason == "finished"
    if isinstance(findings, jaxfit.Profiles):  # a branch that continues takes other steps to its end
        np.testing.assert_allclose(findings.details.ends, expected.details.ends, rtol=1e-4)
    else:
        np.testing.assert_array_equal(findings.details.sets, expected.details.sets)


def assert_continues(kind, run, uninterrupted, stop_reason="interrupted"):
    earlier = stored(run, kind)
    assert earlier.stop_reason == stop_reason and 0 < earlier.evaluations < uninterrupted.evaluations
    continued = ANALYSES[kind](run)
    assert_same(continued, uninterrupted)
    assert_same(stored(run, kind), uninterrupted)
    assert 0 < continued.evaluations - earlier.evaluations < 0.8 * uninterrupted.evaluations
    assert continued.seconds > earlier.seconds


def test_ctrl_c_returns_and_saves_what_is_done(kind, new_run, uninterrupted):
    run = new_run()
    with signal_after(0.4, signal.SIGINT):
        findings = ANALYSES[kind](run)
    assert (findings.stop_reason, findings.evaluations) == ("interrupted", stored(run, kind).evaluations)
    assert_continues(kind, run, uninterrupted)


def test_sigterm_saves_what_is_done_and_ends_the_process(kind, new_run, uninterrupted):
    run = new_run()
    with signal_after(0.4, signal.SIGTERM), pytest.raises(SystemExit, match="143") as raised:
        ANALYSES[kind](run)
    assert raised.value.result.evaluations == stored(run, kind).evaluations
    assert_continues(kind, run, uninterrupted)


def test_sigusr1_does_not_stop_an_analysis(kind, new_run, uninterrupted):
    with signal_after(0.4, signal.SIGUSR1):
        assert_same(ANALYSES[kind](new_run()), uninterrupted)


def test_a_crash_loses_only_the_work_since_the_last_checkpoint(kind, new_run, uninterrupted):
    def crash_after_a_part(driver, evaluations, best_value, share_done=0.0):
        if share_done > 0.4:
            raise MemoryError

    run = new_run()
    with (
        always_saving(),
        mock.patch.object(RunDriver, "report", crash_after_a_part),
        pytest.raises(MemoryError),
    ):
        ANALYSES[kind](run)
    assert_continues(kind, run, uninterrupted, "running")


def test_checkpoints_change_no_result(kind, new_run):
    run = new_run()
    without_folder = ANALYSES[kind](opened(run)._replace(folder=None))
    with always_saving():
        findings = ANALYSES[kind](run)
    np.testing.assert_equal(findings.to_columns(), without_folder.to_columns())
    assert (findings.evaluations, findings.warnings) == (without_folder.evaluations, without_folder.warnings)


@pytest.mark.parametrize("is_terminated", [False, True])
def test_a_full_disk_gives_the_outcome_in_an_error_and_spoils_no_file(
    kind, new_run, uninterrupted, is_terminated
):
    run = new_run()
    with signal_after(0.4, signal.SIGINT):
        ANALYSES[kind](run)
    files = {path: path.read_bytes() for path in Path(run.origin.folder).iterdir()}
    with (
        full_disk(),
        signal_after(-1, signal.SIGTERM) if is_terminated else contextlib.nullcontext(),
        pytest.warns(UserWarning, match="could not be saved"),
        pytest.raises(jaxfit.NotSaved, match="No space left") as raised,
    ):
        ANALYSES[kind](run)
    if is_terminated:
        assert raised.value.result.stop_reason == "interrupted"
    else:
        assert_same(raised.value.result, uninterrupted)
    assert {path: path.read_bytes() for path in Path(run.origin.folder).iterdir()} == files
    assert_continues(kind, run, uninterrupted)
