"""A run in a folder, from Python: what it holds, how it goes on, and what it refuses."""

import dataclasses
import errno
import json
import os
import pickle
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfit
import jaxfit.fitting.fits
from jaxfit.runtime.search.local_islands import LocalIslands
from jaxfit.runtime.store import archive
from jaxfit.runtime.store.folder import FORMAT, Folder

BOX = [(-5, 5)] * 3


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def noisy(x, key):
    return valley(x) + jax.random.normal(key)


def search(cost=valley, bounds=BOX, **options):
    return jaxfit.minimize(cost, bounds, "de", **{"max_evals": 3000} | options)


def essence(result):
    return result.best_parameters, result.fun, result.nfev, result.stop_reason


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def at_third_look(monkeypatch):
    """Arranges for something to happen in the middle of the next run."""

    def arrange(action):
        advance, looks = LocalIslands.advance, iter(range(10**9))

        def advanced(local_islands, steps, *more, **options):
            advance(local_islands, min(steps, 7), *more, **options)
            if next(looks) == 2:
                action()

        monkeypatch.setattr(LocalIslands, "advance", advanced)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield arrange
    signal.signal(signal.SIGINT, before)


def test_the_folder_holds_the_result_its_tables_and_how_to_repeat_it(tmp_path):
    result = search(out=tmp_path, seed=7, settings={"population": np.int64(20)}, starts=2)
    loaded, plan = jaxfit.load(tmp_path), json.loads((tmp_path / "run.json").read_text())
    assert loaded == result and len(loaded.starts) == 1
    assert (plan["options"]["seed"], plan["options"]["settings"]) == (7, {"population": 20})
    assert (plan["version"], plan["versions"]["jax"]) == (1, jax.__version__)
    best, history = (pd.read_csv(tmp_path / name, sep="\t") for name in ("best.tsv", "history.tsv"))
    assert len(best) > 2 and best.value.is_monotonic_increasing and best.value[0] == pytest.approx(result.fun)
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            jax.vmap(valley)(best[["x0", "x1", "x2"]].to_numpy()), best.value, rtol=1e-9
        )
    pd.testing.assert_frame_equal(history, loaded.history)
    assert history.best_value.is_monotonic_decreasing and history.evaluations.iloc[-1] == result.nfev


@pytest.mark.slow
@pytest.mark.parametrize("islands", [1, 4])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_the_run_goes_on_to_the_same_end(tmp_path, at_third_look, number, islands):
    unbroken = search(islands=islands)
    at_third_look(lambda: os.kill(os.getpid(), number))
    if number == signal.SIGTERM:
        with pytest.raises(SystemExit, match="143"):
            search(out=tmp_path, islands=islands)
    else:
        search(out=tmp_path, islands=islands)
    stopped = jaxfit.load(tmp_path)
    assert stopped.stop_reason == "interrupted" and 0 < stopped.nfev < 2900
    resumed = search(out=tmp_path, resume=True, max_evals=None)
    assert essence(resumed) == essence(unbroken) and resumed.seconds > stopped.seconds
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_sigusr1_saves_a_run_that_goes_on(tmp_path, at_third_look, monkeypatch):
    write, checkpoints = Folder.write_checkpoint, []
    monkeypatch.setattr("jaxfit.runtime.driver.driver.MIN_SAVE_GAP", 60)
    monkeypatch.setattr(
        Folder,
        "write_checkpoint",
        lambda *arguments: (write(*arguments), checkpoints.append(jaxfit.load(tmp_path))),
    )
    at_third_look(lambda: os.kill(os.getpid(), signal.SIGUSR1))
    assert search(out=tmp_path).stop_reason == "max_evals"
    midway = [result for result in checkpoints if 0 < result.nfev < 3000 and result.fun > 0]
    assert [result.stop_reason for result in midway] == ["running"]


def test_budgets_are_totals_and_a_new_limit_replaces_a_spent_one(tmp_path):
    first = search(out=tmp_path)
    assert essence(search(out=tmp_path, resume=True)) == essence(first)
    assert essence(search(out=tmp_path, resume=True, max_evals=4500)) == essence(search(max_evals=4500))
    assert search(out=tmp_path, resume=True, max_evals=None, target=1e-9).stop_reason == "target"


@pytest.mark.slow
def test_a_refinement_and_a_noisy_run_go_on(tmp_path):
    search(out=tmp_path / "refined", refine=True, max_evals=600)
    resumed, unbroken = search(out=tmp_path / "refined", refine=True, resume=True), search(refine=True)
    assert resumed.fun <= 10 * unbroken.fun + 1e-9 and resumed.nfev <= 3010
    assert essence(search(out=tmp_path / "refined", refine=True, resume=True)) == essence(resumed)

    first = search(noisy, out=tmp_path / "noisy")
    assert jaxfit.load(tmp_path / "noisy").standard_error == first.standard_error > 0
    assert search(noisy, out=tmp_path / "noisy", resume=True, max_evals=4000).nfev == pytest.approx(
        4000, abs=30
    )


def test_a_folder_that_holds_a_run_or_a_users_file_is_left_alone(tmp_path):
    search(out=tmp_path / "run")
    (tmp_path / "best.tsv").write_text("mine")
    before = contents(tmp_path / "run")
    with pytest.raises(jaxfit.InputError, match="holds a run"):
        search(out=tmp_path / "run")
    with pytest.raises(jaxfit.InputError, match=r"holds a file best\.tsv"):
        search(out=tmp_path)
    with pytest.raises(jaxfit.InputError, match="no run can be stored there"):
        search(out=tmp_path / "best.tsv")
    with pytest.raises(jaxfit.InputError, match="unknown setting"):
        search(out=tmp_path / "new", settings={"colour": 1})
    assert contents(tmp_path / "run") == before and {path.name for path in tmp_path.iterdir()} == {
        "run",
        "best.tsv",
    }


def test_two_processes_never_write_one_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxfit.runtime.store.folder._LOCK_TIMEOUT", 0)
    with Folder(tmp_path).writable(), pytest.raises(jaxfit.InputError, match="another process"):
        search(out=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "'seed' was 0, and is 1"),
        ({"islands": 2}, "'islands' was 1, and is 2"),
        ({"settings": {"population": 50}}, "'population' was not given, and is 50"),
        ({"bounds": [(-5, 6), *BOX[1:]]}, "'x0' was from -5.0 to 5.0, and is from -5.0 to 6.0"),
        ({"cost": lambda x: 1.0001 * valley(x)}, "the model or the objective gave"),
    ],
)
def test_another_problem_or_other_options_are_refused(tmp_path, change, message):
    search(out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(jaxfit.InputError, match=message):
        search(out=tmp_path, resume=True, max_evals=4000, **change)
    assert contents(tmp_path) == before


def test_a_full_disk_leaves_the_last_checkpoint_whole_and_the_run_alive(tmp_path, monkeypatch):
    first = search(out=tmp_path)

    def full(file, array, **options):
        file.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="No space left"):
        patch.setattr(np.lib.format, "write_array", full)
        with pytest.raises(jaxfit.NotSaved, match="the result could not be saved") as raised:
            search(out=tmp_path, resume=True, max_evals=4500)
    assert raised.value.result.nfev == 4500
    assert jaxfit.load(tmp_path) == first and not list(tmp_path.glob(".*.tmp"))


@pytest.mark.parametrize("share", [0, 0.5, 0.999])
def test_the_previous_checkpoint_replaces_a_truncated_one(tmp_path, share):
    search(out=tmp_path)
    os.truncate(tmp_path / "checkpoint.npz", int(share * (tmp_path / "checkpoint.npz").stat().st_size))
    with pytest.warns(UserWarning, match="damaged"):
        assert essence(search(out=tmp_path, resume=True, max_evals=4500)) == essence(search(max_evals=4500))
    for name in ("checkpoint.npz", "previous.npz"):
        os.truncate(tmp_path / name, 100)
    with pytest.raises(jaxfit.InputError, match="cut off or damaged"):
        jaxfit.load(tmp_path)


def test_a_newer_format_and_a_folder_without_a_run_are_named(tmp_path):
    with pytest.raises(jaxfit.InputError, match="holds no run"):
        jaxfit.load(tmp_path)
    search(out=tmp_path)
    archive.write_archive(tmp_path / "checkpoint.npz", FORMAT._replace(version=99), archive.Archive({}, {}))
    with pytest.raises(jaxfit.InputError, match="version 99"):
        jaxfit.load(tmp_path)


def test_a_state_of_another_form_begins_anew_and_loses_nothing(tmp_path):
    first, (manifest, arrays) = search(out=tmp_path), Folder(tmp_path).read()
    renamed = {name.replace("search.quiet", "search.calm"): array for name, array in arrays.items()}
    archive.write_archive(tmp_path / "checkpoint.npz", FORMAT, archive.Archive(manifest, renamed))
    with pytest.warns(UserWarning, match="begins anew"):
        resumed = search(out=tmp_path, resume=True, max_evals=3300)
    assert resumed.nfev == 3300 and resumed.fun <= first.fun


def test_a_field_that_the_checkpoint_lacks_takes_its_initial_value(tmp_path, recwarn):
    search(out=tmp_path)
    manifest, arrays = Folder(tmp_path).read()
    older = {key: array for key, array in arrays.items() if not key.endswith("search.quiet")}
    assert len(older) == len(arrays) - 1
    archive.write_archive(tmp_path / "checkpoint.npz", FORMAT, archive.Archive(manifest, older))
    search(out=tmp_path, resume=True, max_evals=3300)
    generation = "islands/0-0/state/run.status.generation"
    assert Folder(tmp_path).read().arrays[generation] > arrays[generation] and not recwarn.list


@pytest.mark.slow
def test_auto_keeps_the_searches_that_have_ended_if_its_state_has_another_form(tmp_path):
    def auto(max_evals):
        return jaxfit.minimize(valley, BOX, starts=60, max_evals=max_evals, out=tmp_path, resume=True)

    ended = auto(8000).starts.query("stop_reason != 'unfinished'")
    manifest, arrays = Folder(tmp_path).read()
    renamed = {key.replace("search.patient", "search.calm"): array for key, array in arrays.items()}
    archive.write_archive(tmp_path / "checkpoint.npz", FORMAT, archive.Archive(manifest, renamed))
    with pytest.warns(UserWarning, match="begins anew"):
        resumed = auto(10**6)
    assert 0 < len(ended) < len(resumed.starts) == 60
    assert len(resumed.starts.merge(ended)) == len(ended)


def test_the_history_does_not_grow_without_limit(monkeypatch):
    advance = LocalIslands.advance
    monkeypatch.setattr(
        LocalIslands,
        "advance",
        lambda local_islands, steps, *more, **options: advance(
            local_islands, 1 + options.get("halt", 0), *more, **options
        ),
    )
    monkeypatch.setattr("jaxfit.runtime.search.island._MAX_HISTORY", 10)
    result = search(max_evals=9000)
    assert 5 < len(result.history) <= 11 and result.history.evaluations[0] == 30


def test_a_result_is_plain_data():
    result = search()
    assert json.loads(json.dumps(dataclasses.asdict(result)))["best_value"] == result.fun
    copy = pickle.loads(pickle.dumps(result))
    assert copy == result and copy.history.equals(result.history) and len(copy.history)


@pytest.mark.slow
def test_under_noise_only_a_fresh_estimate_is_a_value(tmp_path, at_third_look):
    unbroken, checkpoints = search(noisy), []

    def look_and_interrupt():
        if checkpoints:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.MonkeyPatch.context() as patch:
        write = Folder.write_checkpoint
        patch.setattr(
            "jaxfit.runtime.driver.driver.RunDriver.is_save_due", property(lambda driver: driver.saves)
        )
        patch.setattr(
            Folder,
            "write_checkpoint",
            lambda *arguments: (write(*arguments), checkpoints.append(jaxfit.load(tmp_path))),
        )
        at_third_look(look_and_interrupt)
        stopped = search(noisy, out=tmp_path)
    running = [result for result in checkpoints if result.stop_reason == "running"][-1]
    assert np.isnan(running.fun) and np.isfinite(running.x).all() and "not confirmed" in str(running)
    assert running.best_sets.index.isna().all() and len(running.best_sets) > 1
    assert stopped.stop_reason == "interrupted" and stopped.standard_error > 0
    assert essence(search(noisy, out=tmp_path, resume=True)) == essence(unbroken)
    assert unbroken.best_sets.index[0] == unbroken.fun and unbroken.best_sets.index[1:].isna().all()
    # The mean is below this target, but by less than its error.
    assert (
        search(noisy, out=tmp_path, resume=True, max_evals=3000, target=unbroken.fun + 1e-3).nfev
        == unbroken.nfev
    )
    assert jaxfit.load(tmp_path).stop_reason == "max_evals"


@pytest.mark.slow
def test_failed_draws_of_the_fresh_estimate_give_a_warning(tmp_path):
    def fragile(x, key):
        return jnp.where(jax.random.uniform(key) < 0.3, jnp.nan, valley(x))

    for _ in range(2):
        with pytest.warns(UserWarning, match=r"\d+ of 30 fresh evaluations at the best parameters failed"):
            result = search(fragile, out=tmp_path, resume=True)
    assert f"{result.failed_evaluations} of 30" in str(jaxfit.load(tmp_path))


@pytest.mark.slow
def test_auto_resumes_to_the_same_end_and_goes_further_with_a_budget(tmp_path, at_third_look):
    def auto(**options):
        return jaxfit.minimize(valley, BOX, **options)

    unbroken = auto()
    at_third_look(lambda: os.kill(os.getpid(), signal.SIGINT))
    assert auto(out=tmp_path).stop_reason == "interrupted"
    for _ in range(2):
        assert essence(auto(out=tmp_path, resume=True)) == essence(unbroken)
    further = auto(out=tmp_path, resume=True, max_evals=unbroken.nfev + 2000)
    assert (unbroken.stop_reason, further.stop_reason) == ("converged", "max_evals")
    assert further.fun <= unbroken.fun and further.nfev >= unbroken.nfev + 2000


def test_a_run_in_which_all_fails_is_stored_as_such(tmp_path):
    for _ in range(2):
        result = search(bounds=[(1e200, 2e200)] * 3, max_evals=90, out=tmp_path, resume=True)
    stored = jaxfit.load(tmp_path)
    assert (stored.stop_reason, stored.nfev, stored.failures) == ("failed", 90, result.failures)
    assert np.isnan(stored.fun) and stored.best_sets.empty and stored.history.empty


def test_sigusr1_before_the_search_does_not_kill(tmp_path, monkeypatch):
    space = jaxfit.fitting.fits.search_space

    def signalled(parameters):
        assert signal.getsignal(signal.SIGUSR1) is not signal.SIG_DFL
        os.kill(os.getpid(), signal.SIGUSR1)
        return space(parameters)

    monkeypatch.setattr(jaxfit.fitting.fits, "search_space", signalled)
    assert search(out=tmp_path).nfev == 3000 and signal.getsignal(signal.SIGUSR1) is signal.SIG_DFL


@pytest.mark.parametrize("algorithm", ["de", "cmaes", "auto"])
def test_the_result_does_not_depend_on_how_often_the_host_looks(algorithm, monkeypatch):
    def run(seconds_between_looks):
        monkeypatch.setattr("jaxfit.runtime.search.rounds._LOOK_EVERY", seconds_between_looks)
        return jaxfit.minimize(valley, BOX, algorithm, max_evals=3000)

    after_each_step, seldom = run(0), run(1000)
    assert len(after_each_step.history) > len(seldom.history)
    assert essence(after_each_step) == essence(seldom) and len(seldom.best_sets) > 5
    pd.testing.assert_frame_equal(after_each_step.best_sets, seldom.best_sets, check_exact=True)
