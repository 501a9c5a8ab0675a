"""A run of `anneal` that goes on from a file."""

import errno
import json
import os
import shutil
import signal
import zipfile
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfit
from jaxfit.runtime.chains.state_codec import StateCodec
from jaxfit.runtime.driver.driver import RunDriver

pytestmark = pytest.mark.filterwarnings("ignore:an evaluation failed")
SETTINGS = {
    "ar-anneal": {"window": 7, "steps": 300, "cycles": 3},
    "ar-exchange": {"window": 7, "exchange_every": 5},
}


class Pair(NamedTuple):
    x: object
    n: object


def energy(state):
    return float(np.sqrt(state["pair"].x + 2).sum()) + len(state["notes"])


def move(state, rng):
    notes = [*state["notes"], rng.random()] if rng.random() < 0.4 else state["notes"][1:]
    return {"pair": Pair(state["pair"].x + rng.normal(size=2), state["pair"].n + 1), "notes": notes}


def run(file, max_evals, algorithm="ar-exchange", **options):
    state = {"pair": Pair(np.ones(2), 0), "notes": [0.5]}
    arguments = {"energy": energy, "state": state, "move": move, "settings": SETTINGS[algorithm]} | options
    with np.errstate(invalid="ignore"):
        return jaxfit.anneal(algorithm=algorithm, checkpoint=file, max_evals=max_evals, **arguments)


def assert_same(first, second):
    assert repr(first.best_state) == repr(second.best_state)
    assert (first.best_value, first.nfev, first.failures) == (second.best_value, second.nfev, second.failures)
    assert first.history.equals(second.history) and len(first.history)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.npz"


@pytest.mark.parametrize("algorithm", SETTINGS)
def test_a_run_in_pieces_is_the_unbroken_run(file, algorithm):
    calls = []
    pieces = [run(file, evaluations, algorithm) for evaluations in (1, 130, 700)]
    last = run(file, 1000, algorithm, energy=lambda state: calls.append(1) or energy(state))
    assert_same(last, run(None, 1000, algorithm))
    assert len(calls) == 1 + 300 and last.seconds > pieces[-1].seconds and last.failures
    assert_same(last, run(file, 10, algorithm))
    assert os.listdir(file.parent) == [file.name]


def test_a_compiled_run_in_pieces_is_the_unbroken_run(file):
    def move(state, key):
        return Pair(state.x + jax.random.normal(key, (2,)), state.n + 1)

    options = {
        "energy": lambda state: jnp.sqrt(state.x + 2).sum(),
        "state": Pair(jnp.ones(2), 0),
        "move": move,
    }
    run(file, 130, **options)
    assert_same(run(file, 1000, **options), run(None, 1000, **options))


def test_ctrl_c_within_a_step_changes_nothing(file):
    calls = []

    def interrupted(state):
        calls.append(1)
        if len(calls) == 103:
            signal.raise_signal(signal.SIGINT)
        return energy(state)

    assert run(file, 400, energy=interrupted).stop_reason == "interrupted"
    assert_same(run(file, 400), run(None, 400))


def test_it_saves_on_the_way(file, tmp_path, monkeypatch):
    monkeypatch.setattr(RunDriver, "is_save_due", True)
    calls, left = [], tmp_path / "as_a_kill_leaves_it.npz"

    def watched(state):
        calls.append(1)
        if len(calls) == 100:
            shutil.copy(file, left)
        return energy(state)

    unbroken = run(file, 200, energy=watched)
    assert 1 < run(left, 1).evaluations < 100
    assert_same(run(left, 200), unbroken)


def test_any_other_state_needs_save_and_load(file):
    def add_or_drop(letters, rng):
        return letters ^ {"abcdefgh"[rng.integers(8)]}

    options = {"state": {"a"}, "move": add_or_drop}
    with pytest.raises(jaxfit.InputError, match=r"has a set; give the functions save"):
        run(file, 100, energy=lambda state: pytest.fail("it has started"), **options)
    assert not file.exists()
    options["energy"] = lambda letters: -sum(map(ord, letters))
    both = {"save": lambda letters: "".join(letters).encode(), "load": lambda saved: set(saved.decode())}
    run(file, 50, **options, **both)
    continued, unbroken = run(file, 200, **options, **both), run(None, 200, **options)
    assert continued.best_state == unbroken.best_state and continued.history.equals(unbroken.history)
    for wrong, message in [
        ({"save": str}, "save must return bytes"),
        ({"load": None}, "load must be a function"),
        ({"load": float}, "load raised ValueError"),
    ]:
        with pytest.raises(jaxfit.InputError, match=message):
            run(file, 300, **options, **both | wrong)


def with_manifest(file, **changes):
    with zipfile.ZipFile(file) as zipped:
        members = {name: zipped.read(name) for name in zipped.namelist()}
    members["manifest.json"] = json.dumps(json.loads(members["manifest.json"]) | changes)
    with zipfile.ZipFile(file, "w") as zipped:
        for name, content in members.items():
            zipped.writestr(name, content)


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:-900]), {}, "cut off"),
        (lambda file: file.write_bytes(b""), {}, "cut off"),
        (flip_a_bit, {}, "damaged"),
        (lambda file: with_manifest(file, replicas=7), {}, "damaged"),
        (lambda file: np.savez(file, data=np.ones(3)), {}, "is no checkpoint"),
        (lambda file: with_manifest(file, version=2), {}, "version 2.*upgrade"),
        (lambda file: with_manifest(file, settings={}), {}, "window=70, not 7"),
        (None, {"seed": 1}, "seed=0, not 1"),
        (None, {"algorithm": "ar-anneal"}, "algorithm='ar-exchange'"),
        (None, {"settings": {"exchange_every": 5}}, "window=7, not 70"),
        (None, {"energy": lambda state: 2 * energy(state)}, "energy or its data have changed"),
        (None, {"state": [1.0]}, "another structure"),
    ],
)
def test_a_file_of_another_run_is_refused_and_kept(file, spoil, options, message):
    run(file, 20)
    if spoil:
        spoil(file)
    before = file.read_bytes()
    with pytest.raises(jaxfit.InputError, match=message):
        run(file, 40, **options)
    assert file.read_bytes() == before


def test_a_run_in_which_all_failed_begins_anew(file):
    assert run(file, 50, energy=lambda state: state["typo"]).stop_reason == "failed"
    assert_same(run(file, 100), run(None, 100))


def test_a_full_disk_loses_neither_the_file_nor_the_run(file, monkeypatch):
    def full(number):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(file, 50)
    before = file.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning), pytest.raises(jaxfit.NotSaved, match="No space left") as raised:
        run(file, 100)
    assert_same(raised.value.result, run(None, 100))
    assert file.read_bytes() == before and os.listdir(file.parent) == [file.name]


def test_a_file_that_cannot_be_written_shows_at_once(tmp_path):
    for path, message in [
        (tmp_path / "absent" / "run.npz", "cannot be written"),
        (tmp_path, "cannot be read"),
    ]:
        with pytest.raises(jaxfit.InputError, match=message):
            run(path, 50, energy=lambda state: pytest.fail("it has started"))


LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.floats(width=32).map(np.float32)
KEYS = st.text(max_size=3) | st.integers() | st.tuples(st.integers(), st.integers())
TREES = st.recursive(
    LEAVES | st.lists(st.integers(0, 9)).map(np.array),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(KEYS, inner),
    max_leaves=8,
)


@given(TREES)
def test_any_tree_of_numbers_comes_back_as_it_was(tree):
    codec, arrays = StateCodec(None, None, None), {}
    text = json.dumps(codec.outline(tree, "state", arrays), allow_nan=False)
    assert repr(codec.state(json.loads(text), arrays)) == repr(tree)
