"""What the release of commit 83e146b has stored opens whole, and continues from its state."""

import pickle
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import released_runs
from released_runs import STORED_83E146B, assert_holds, contents, copy_of_decay_run, keys_of

import jaxfit
from jaxfit.analysis import bootstrap
from jaxfit.analysis.findings import as_archive, from_archive
from jaxfit.analysis.profile.survey import Survey
from jaxfit.analysis.sampling.chains import ChainState, MarkovChains
from jaxfit.analysis.store import analysis_store
from jaxfit.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the analyses are too short to be trusted
DECAY_RUN = STORED_83E146B / "decay_run"
NAMES = {
    jaxfit.Profiles: "profiles-cbe5ad05",
    jaxfit.Bootstrap: "bootstrap-140c90e4",
    jaxfit.Samples: "samples-am-fdd377f6",
}


@pytest.fixture
def decay_run(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))  # the problem's folder is added to it
    folder = copy_of_decay_run(tmp_path, STORED_83E146B)
    # The copy does not lie where the run was made, so its code has to be named.
    assert main(["trust", str(folder), str(tmp_path / "decay.py")]) == 0
    return folder


def unpickled(name):
    """Return an outcome, and its table as the release gave it."""
    return pickle.loads((STORED_83E146B / f"{name}.pickle").read_bytes())


def interrupted(kind):
    return from_archive(kind, analysis_store.read(DECAY_RUN / f"{NAMES[kind]}.npz", kind))


@pytest.mark.parametrize("kind", NAMES)
def test_an_analysis_opens_whole(kind):
    analysis, (manifest, arrays) = interrupted(kind), contents(DECAY_RUN / f"{NAMES[kind]}.npz")
    assert (manifest["version"], analysis.stop_reason) == (2, "interrupted")
    table = pd.read_csv(DECAY_RUN / f"{NAMES[kind]}.tsv", sep="\t", index_col=0)
    numbers = table.drop(columns=["verdict", "note", "prior"], errors="ignore")
    np.testing.assert_allclose(analysis.to_frame()[numbers.columns], numbers)

    archive = as_archive(analysis)
    if kind is jaxfit.Samples:
        del arrays["state/x"]
        archive.arrays.update(ChainState.blank().with_arrays(arrays).arrays())
    own_keys = manifest.keys() - {"format", "version", "options", "goal", "evaluation_counts"}
    assert_holds(archive, {key: manifest[key] for key in own_keys}, arrays)


@pytest.mark.slow
def test_profiles_continue_from_their_branches(decay_run, monkeypatch):
    monkeypatch.setattr(Survey, "begin", lambda _: pytest.fail("the profiles have begun anew"))
    profiles = jaxfit.profile(decay_run)
    assert profiles.stop_reason == "finished"
    assert profiles.evaluations > interrupted(jaxfit.Profiles).evaluations
    released = pd.read_csv(released_runs.STORED / "decay_run/profiles-cbe5ad05.tsv", sep="\t")
    np.testing.assert_allclose(profiles.details.ends, released[["lower", "upper"]], rtol=1e-3)


@pytest.mark.slow
def test_a_bootstrap_continues_without_repeating_a_refit(decay_run, monkeypatch):
    refit, numbers = bootstrap._refit, []

    def recording_refit(landscape, data, new_numbers, *arguments):
        numbers.extend(new_numbers)
        return refit(landscape, data, new_numbers, *arguments)

    monkeypatch.setattr(bootstrap, "_refit", recording_refit)
    sets = jaxfit.bootstrap(decay_run, replicates=60).sets
    stored_numbers = interrupted(jaxfit.Bootstrap).details.refits[:, 0].tolist()
    assert stored_numbers and sorted(stored_numbers + numbers) == list(range(60))
    np.testing.assert_allclose(sets, unpickled("bootstrap")[0].sets, rtol=1e-5)


@pytest.mark.slow
def test_chains_continue_from_their_state(decay_run, monkeypatch):
    monkeypatch.setattr(MarkovChains, "begin", lambda *_: pytest.fail("the chains have begun anew"))
    samples, (released, _) = jaxfit.sample(decay_run, chains=4, draws=40), unpickled("samples")
    assert interrupted(jaxfit.Samples).details.draws.shape == (4, 30, 2)
    np.testing.assert_allclose(samples.draws, released.draws, rtol=1e-6)
    assert (samples.evaluations, samples.failures) == (released.evaluations, released.failures)
    name = f"{NAMES[jaxfit.Samples]}.npz"
    assert keys_of(DECAY_RUN / name) == keys_of(decay_run / name)


@pytest.mark.slow
def test_a_fit_opens_whole_and_continues_from_its_state(decay_run):
    stored = jaxfit.load(decay_run)
    assert stored == unpickled("result")[0]
    assert main(["resume", str(decay_run), "--max-evals", "1200"]) == 0
    (_, before), (_, after) = contents(DECAY_RUN / "checkpoint.npz"), contents(decay_run / "checkpoint.npz")
    (generation,) = (key for key in before if key.endswith("status.generation"))
    assert after[generation] > before[generation] and jaxfit.load(decay_run).evaluations == 1200
    assert keys_of(DECAY_RUN / "checkpoint.npz") <= keys_of(decay_run / "checkpoint.npz")


def test_annealing_opens_whole_and_continues_from_its_state(tmp_path):
    released = STORED_83E146B / "ar-exchange.npz"
    file = shutil.copy(released, tmp_path)
    stored = released_runs.anneal("ar-exchange", file, 1)
    assert (stored.evaluations, stored.best_value) == (201, contents(released)[1]["best_value"])
    continued = released_runs.anneal("ar-exchange", file, 400)
    uninterrupted = released_runs.anneal("ar-exchange", tmp_path / "new.npz", 400)
    assert (continued.evaluations, continued.best_value) == (401, uninterrupted.best_value)
    assert keys_of(released) <= keys_of(file)


@pytest.mark.parametrize("name", ["result", "fisher", "profiles", "bootstrap", "samples"])
def test_a_pickled_outcome_opens_whole(name):
    outcome, table = unpickled(name)
    np.testing.assert_equal(outcome.to_frame().to_dict("list"), table)
