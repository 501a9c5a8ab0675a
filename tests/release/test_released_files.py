"""What the release of commit 4223e24 has stored opens whole, and goes on from its state without a warning."""

import dataclasses
import json
import pickle
import re
import shutil
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
import released_runs
from released_runs import SPENT, STORED, UNDER_WAY, assert_holds, contents, copy_of_decay_run, keys_of

import jaxfit
from jaxfit.algorithms.annealing.ar_anneal import RatioAnnealing
from jaxfit.analysis.findings import as_archive, from_archive
from jaxfit.analysis.sampling import chains
from jaxfit.analysis.sampling.chains import ChainState
from jaxfit.analysis.sampling.starts import LaplaceApproximation
from jaxfit.analysis.store import analysis_store
from jaxfit.analysis.store.migrations import upgraded
from jaxfit.cli import main
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.search.stored_record import record_from_archive, record_to_archive
from jaxfit.runtime.store import results
from jaxfit.runtime.store.archive import Archive
from jaxfit.runtime.store.folder import Folder

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:an evaluation failed",  # annealing's fixtures have failures on purpose
)
DECAY_RUN = STORED / "decay_run"
SAMPLES = "samples-am-fdd377f6"


@pytest.fixture
def decay_run(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))  # the problem's folder is added to it
    return copy_of_decay_run(tmp_path)


@pytest.mark.parametrize("name", [*UNDER_WAY, *SPENT, "decay_run", "decay_auto"])
def test_a_run_opens_whole(name):
    folder = STORED / name
    result, (manifest, arrays) = jaxfit.load(folder), contents(folder / "checkpoint.npz")
    assert (result.stop_reason == "running") == (name in [*UNDER_WAY, "decay_auto"])
    best, history = (pd.read_csv(folder / file, sep="\t") for file in ("best.tsv", "history.tsv"))
    pd.testing.assert_frame_equal(result.history[history.columns], history, check_dtype=False)
    np.testing.assert_allclose(result.best_sets.reset_index(), best.drop(columns="point"))

    record = record_from_archive(Folder(folder).read())
    assert record.evaluation_counts().sum() == result.evaluations > result.failed_evaluations > 0
    shown, kept = results.as_stored(result), record_to_archive(record)
    again = Archive(shown.manifest | kept.manifest, {**shown.arrays, **kept.arrays})
    assert_holds(again, {key: manifest[key] for key in ("islands", "fresh_evaluations")}, arrays)
    assert manifest["result"].items() <= again.manifest["result"].items()


def assert_has_gone_on(name, folder):
    before, after = (contents(run / "checkpoint.npz")[1] for run in (STORED / name, folder))
    counters = [key for key in before if key.startswith("islands/0-") and key.endswith("status.generation")]
    assert counters and all(after[key] > before[key] for key in counters)
    # A method that began anew would have its best point here.
    for key in (key for key in before if key.endswith("state/start")):
        np.testing.assert_array_equal(after[key], before[key])
    assert keys_of(STORED / name / "checkpoint.npz") <= keys_of(folder / "checkpoint.npz")


@pytest.mark.slow
@pytest.mark.parametrize("name", [*UNDER_WAY, *SPENT])
def test_a_run_goes_on_from_its_state(name, tmp_path):
    stored = jaxfit.load(shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True))
    budget = int(1.5 * stored.evaluations)
    resumed = released_runs.minimize(name, tmp_path, resume=True, max_evals=budget)
    assert resumed.evaluations > stored.evaluations and resumed.seconds > stored.seconds
    assert resumed.standard_error or resumed.best_value <= stored.best_value
    assert_has_gone_on(name, tmp_path)


@pytest.mark.slow
def test_a_run_of_the_command_line_goes_on_from_its_state(decay_run):
    assert main(["resume", str(decay_run), "--max-evals", "1200"]) == 0
    assert jaxfit.load(decay_run).evaluations == 1200
    assert_has_gone_on("decay_run", decay_run)


@pytest.mark.slow
def test_the_default_search_of_a_model_goes_on_from_its_state(decay_run, capsys):
    folder = shutil.copytree(STORED / "decay_auto", decay_run.with_name("decay_auto"))
    stored = jaxfit.load(folder)
    assert main(["resume", str(folder), "--max-evals", str(2 * stored.evaluations)]) == 0
    assert "Warning" not in capsys.readouterr().err
    assert jaxfit.load(folder).best_value <= jaxfit.load(DECAY_RUN).best_value * (1 + 1e-4)
    assert_has_gone_on("decay_auto", folder)


def test_no_stored_file_names_a_folder_of_the_machine_that_wrote_it():
    for file in filter(Path.is_file, STORED.rglob("*")):
        text = json.dumps(contents(file)[0]).encode() if file.suffix == ".npz" else file.read_bytes()
        assert not re.search(rb"/(tmp|home|root|usr|work|Users)/", text), file


@pytest.mark.parametrize(
    ("kind", "name", "stop_reason", "codes"),
    [
        (jaxfit.Profiles, "profiles-cbe5ad05", "finished", []),
        (jaxfit.Profiles, "profiles-44a7b794", "max_time", ["profiles_unfinished"]),
        (jaxfit.Bootstrap, "bootstrap-d25c380d", "finished", ["few_replicates", "ended_by_bounds"]),
        (jaxfit.Samples, SAMPLES, "interrupted", ["chains_unconverged"]),
    ],
)
def test_an_analysis_opens_whole(kind, name, stop_reason, codes):
    analysis = from_archive(kind, analysis_store.read(DECAY_RUN / f"{name}.npz", kind))
    table = pd.read_csv(DECAY_RUN / f"{name}.tsv", sep="\t", index_col=0)
    numbers = table.drop(columns=["verdict", "note", "prior"], errors="ignore")
    np.testing.assert_allclose(analysis.to_frame()[numbers.columns], numbers)
    assert analysis.stop_reason == stop_reason

    manifest, arrays = contents(DECAY_RUN / f"{name}.npz")
    plain = {key: manifest[key] for key in manifest.keys() - {"format", "version", "options", "goal"}}
    outcome = {key: array for key, array in arrays.items() if not key.startswith("state/")}
    assert_holds(as_archive(analysis), plain | {"warning_codes": codes}, outcome)


def test_the_state_of_chains_opens_whole():
    """All samplers have the one kind of state."""
    manifest, arrays = analysis_store.read(DECAY_RUN / f"{SAMPLES}.npz", jaxfit.Samples)
    assert manifest["evaluation_counts"] == {"none": 4526 - 185, "not_finite": 185}
    state = {key: array for key, array in arrays.items() if key.startswith("state/") and key != "state/x"}
    assert_holds(Archive({}, ChainState.blank().with_arrays(arrays).arrays()), {}, state)


@pytest.mark.slow
def test_chains_go_on_from_their_state(decay_run, capsys, monkeypatch):
    monkeypatch.setattr(
        LaplaceApproximation, "draw_starts", lambda *_: pytest.fail("the chains have begun anew")
    )
    assert main(["resume", str(decay_run), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["converged"] and printed["warnings"] == []

    old, new = (run / f"{SAMPLES}.npz" for run in (DECAY_RUN, decay_run))
    (before, old_arrays), (after, new_arrays) = contents(old), contents(new)
    np.testing.assert_array_equal(new_arrays["state/x"][:, :30], old_arrays["state/x"])
    assert keys_of(old) - keys_of(new) == {"state/sums/tally"}
    assert after["version"] == 2 and after["evaluation_counts"].keys() == {"none", "not_finite"}
    # Each draw of the 4 chains takes 4 steps.
    assert after["evaluations"] == before["evaluations"] + 4 * 4 * (printed["draws"] - 30)


@pytest.mark.slow
def test_chains_go_on_with_a_field_that_was_added_since(decay_run, monkeypatch):
    class Window(NamedTuple):
        centre: Any
        first: Any
        second: Any
        shifts: Any = 0

        @classmethod
        def about(cls, z):
            return cls(*released_window.about(z), shifts=np.full(z.shape[-1], 7))

    released_window = chains.Window
    monkeypatch.setattr(chains, "Window", Window)
    # The copy does not lie where the run was made, so its code has to be named.
    assert main(["trust", str(decay_run), str(decay_run.with_name("decay.py"))]) == 0
    with pytest.warns(UserWarning, match="The chains have not converged"):
        jaxfit.sample(decay_run, chains=4, draws=40)
    (before, _), (after, arrays) = (contents(run / f"{SAMPLES}.npz") for run in (DECAY_RUN, decay_run))
    assert arrays["state/window/shifts"].tolist() == [7, 7]
    assert after["evaluations"] == before["evaluations"] + 4 * 4 * 10


RELEASED_WARNINGS = {
    "noise_estimated": "No noise level is given, so one is estimated from the residuals. It takes the",
    "noise_assumed": "No noise level is given for y, so it is taken to be 1.",
    "chi2_high": "chi2 is 80 for 4 degrees of freedom. The model misses the data by more than their",
    "chi2_low": "chi2 is 1e-05 for 4 degrees of freedom. The data scatter less than their stated noise,",
    "integers_held": "The integers n are held at their best values.",
    "stochastic_model": "The model is stochastic, and one fixed set of its random numbers was used.",
    "many_failures": "50 of 200 simulations failed, and their parameters count as impossible.",
    "undetermined": "The data do not determine k: near the best fit, each has no effect or others",
    "better_in_profiles": "The profiles found a better optimum than the fit: 1, against 2.",
    "profiles_unconverged": "Searches did not converge, so these intervals may be too narrow: k.",
    "priors_in_bootstrap": "The priors pull every replicate to the same place, so intervals are too",
    "replicates_failed": "3 of 500 replicates have no value, and are left out.",
    "replicates_unconverged": "3 of 500 refits did not converge, so intervals may be too narrow.",
    "chains_unconverged": "The chains have not converged: they stopped in their warm-up, and have no",
    "divergences": "12 trajectories diverged, so a part of the posterior may be missing.",
    "few_swaps": "Two neighbouring temperatures hardly ever swap, so modes may be missed.",
    "better_in_chains": "A chain found a better optimum than the fit: 1, against 2.",
}


def test_the_warnings_that_no_stored_analysis_has_get_their_codes_too():
    manifest, _ = upgraded(Archive({"version": 1, "warnings": list(RELEASED_WARNINGS.values())}, {}))
    assert manifest["warning_codes"] == list(RELEASED_WARNINGS)


def test_a_stored_code_is_not_guessed_from_its_text(tmp_path):
    analysis = from_archive(
        jaxfit.Bootstrap, analysis_store.read(DECAY_RUN / "bootstrap-d25c380d.npz", jaxfit.Bootstrap)
    )
    path = tmp_path / "reworded.npz"
    analysis_store.keep(RunDriver(), path, dataclasses.replace(analysis, warnings=["Few.", "Bounded."]))
    manifest, _ = analysis_store.read(path, jaxfit.Bootstrap)
    assert manifest["warning_codes"] == ["few_replicates", "ended_by_bounds"]


@pytest.mark.parametrize("algorithm", ["ar-anneal", "ar-exchange"])
def test_annealing_opens_whole_and_goes_on_from_its_state(algorithm, tmp_path):
    released, file = STORED / f"{algorithm}.npz", tmp_path / "run.npz"
    shutil.copy(released, file)
    stored, (manifest, arrays) = released_runs.anneal(algorithm, file, 1), contents(released)
    assert (stored.evaluations, stored.best_value) == (201, arrays["best_value"])
    assert stored.failed_evaluations == manifest["failures"]["bad_value"]

    moves = []

    def energy(state):
        moves.append(state["moves"])
        return released_runs.energy(state)

    resumed = released_runs.anneal(algorithm, file, 400, energy)
    # One call checks the best state. Then each replica tries a move from its own.
    assert moves[1:5] == [dict(replica["dict"])["moves"] + 1 for replica in manifest["replicas"]]
    assert resumed.evaluations == 401 and resumed.history[: len(stored.history)].equals(stored.history)
    assert len(stored.history) and keys_of(released) <= keys_of(file)


def test_annealing_goes_on_if_a_setting_that_was_added_since_has_its_default(tmp_path, monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Extended(RatioAnnealing):
        reheats: int = 0

    file = shutil.copy(STORED / "ar-anneal.npz", tmp_path)
    monkeypatch.setattr("jaxfit.algorithms.annealing.ar_anneal.RatioAnnealing", Extended)
    assert released_runs.anneal("ar-anneal", file, 1).evaluations == 201
    with pytest.raises(jaxfit.InputError, match="reheats=0, not 2"):
        released_runs.anneal("ar-anneal", file, 1, reheats=2)


def test_a_pickled_result_opens_whole():
    result = pickle.loads((STORED / "multistart.pickle").read_bytes())
    stored = jaxfit.load(STORED / "multistart")
    assert result == stored and len(result.starts) > 1
    for table in ("starts", "history", "best_sets"):
        pd.testing.assert_frame_equal(getattr(result, table), getattr(stored, table))


def test_a_pickled_result_gets_the_defaults_of_fields_that_were_added_since(monkeypatch):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Extended(jaxfit.Result):
        processor: str = "cpu"
        remarks: list[str] = dataclasses.field(default_factory=list)

    monkeypatch.setattr("jaxfit.core.result.Result", Extended)
    result = pickle.loads((STORED / "multistart.pickle").read_bytes())
    assert (result.processor, result.remarks, result.algorithm) == ("cpu", [], "de")


def test_a_result_is_pickled_under_the_keys_of_the_release():
    keys = """best_value best_parameters evaluations failures sensitivities seconds compile_seconds
    stop_reason algorithm seed standard_error islands _starts _draws _moments _best_sets""".split()
    assert set(keys) <= jaxfit.load(STORED / "de").__getstate__().keys()


def test_a_pickled_result_of_annealing_opens_whole(tmp_path):
    result = pickle.loads((STORED / "ar-exchange.pickle").read_bytes())
    stored = released_runs.anneal("ar-exchange", shutil.copy(STORED / "ar-exchange.npz", tmp_path), 1)
    np.testing.assert_equal(result.best_state, stored.best_state)
    assert result.history.equals(stored.history) and result.failures == stored.failures
