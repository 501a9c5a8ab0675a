"""Runs of format version 1 must open, and go on, in every release. Never make these folders anew."""

import json
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfit
from jaxfit.algorithms.protocol import Ending
from jaxfit.cli import main
from jaxfit.runtime.store.folder import Folder
from jaxfit.runtime.store.states import stored_ledger

pytestmark = pytest.mark.filterwarnings("ignore:the stored state", "ignore:.*fresh evaluations")
VERSION_1 = Path(__file__).with_name("version_1")


def fragile(x, key):
    return jnp.where(jax.random.uniform(key) < 0.2, jnp.nan, jnp.sum(x**2) + jax.random.normal(key))


def wells(x):
    return jnp.sum(x**2 + 3 * jnp.sin(3 * x) ** 2)


@pytest.mark.parametrize("name", ["auto_starts", "auto_under_way", "from_files", "noisy"])
def test_it_opens_whole(name):
    folder = VERSION_1 / name
    stored, shown = jaxfit.load(folder), json.loads((folder / "run.json").read_text())["result"]
    assert stored._draws == (shown.pop("draws"), shown.pop("failed_draws"))
    assert {name: getattr(stored, name) for name in shown} == shown
    best, history = (pd.read_csv(folder / name, sep="\t") for name in ("best.tsv", "history.tsv"))
    pd.testing.assert_frame_equal(stored.history[history.columns], history)
    np.testing.assert_allclose(stored.best_sets.reset_index(), best.drop(columns="point"))
    assert stored_ledger(Folder(folder).read()).tally().sum() == stored.nfev


def test_the_codes_in_a_table_of_starts_keep_their_meaning():
    names = "RUNNING CONVERGED STALLED MAX_ITERATIONS FAILED DROPPED".split()
    assert [Ending[name] for name in names] == list(range(6))
    assert len(jaxfit.load(VERSION_1 / "from_files").starts) == 2


@pytest.mark.slow
def test_one_from_the_command_line_goes_on(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    assert main(["resume", str(tmp_path / "from_files"), "--max-evals", "1000", "--json"]) == 0
    resumed, stored = json.loads(capsys.readouterr().out), jaxfit.load(VERSION_1 / "from_files")
    assert resumed["evaluations"] >= 900 and resumed["best_value"] < stored.fun


@pytest.mark.slow
def test_auto_keeps_the_searches_that_have_ended(tmp_path):
    shutil.copytree(VERSION_1 / "auto_starts", tmp_path, dirs_exist_ok=True)
    ended = jaxfit.load(tmp_path).starts.query("stop_reason != 'unfinished'")
    resumed = jaxfit.minimize(wells, [(-5, 5)] * 2, starts=60, max_evals=10**6, out=tmp_path, resume=True)
    assert 0 < len(ended) < len(resumed.starts) == 60
    assert len(resumed.starts.merge(ended)) == len(ended)
    assert resumed.stop_reason == "converged" and resumed.fun < 1e-12


@pytest.mark.slow
@pytest.mark.filterwarnings("error:the stored state")
def test_auto_goes_on_from_a_state_without_limits_for_its_slopes(tmp_path):
    shutil.copytree(VERSION_1 / "auto_under_way", tmp_path, dirs_exist_ok=True)
    under_way = jaxfit.load(tmp_path).starts.query("stop_reason == 'unfinished'")
    resumed = jaxfit.minimize(wells, [(-5, 5)] * 2, starts=6, max_evals=10**6, out=tmp_path, resume=True)
    assert len(under_way) == len(resumed.starts) == 6 and resumed.stop_reason == "converged"
    assert (np.sort(resumed.starts.value) <= np.sort(under_way.value)).all()


@pytest.mark.slow
def test_a_noisy_one_goes_on(tmp_path):
    shutil.copytree(VERSION_1 / "noisy", tmp_path, dirs_exist_ok=True)
    resumed = jaxfit.minimize(fragile, [(-5, 5)] * 3, "de", max_evals=900, out=tmp_path, resume=True)
    assert 870 <= resumed.nfev <= 930 and resumed.standard_error > 0
