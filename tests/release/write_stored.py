"""Wrote the folder `stored`, with the release of commit 4223e24 installed.

Users have such files, so later code must read these very ones. Never write them anew with later code; to add
one, install that release, and take this script's imports from the commit that added the script.
"""

import contextlib
import json
import pickle
import shutil
import signal
import tempfile
from pathlib import Path
from unittest.mock import patch

import island_states
import released_runs
from released_runs import SPENT, STORED, UNDER_WAY

import jaxfit
from jaxfit.analysis.sampling.chains import MarkovChains
from jaxfit.cli import main
from jaxfit.core.devices import computing_on
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.search.local_islands import LocalIslands
from jaxfit.runtime.store import results

BATCHES = 25  # before a run is killed


class Killed(Exception):
    pass


def keep(folder, name):
    shutil.rmtree(STORED / name, ignore_errors=True)
    shutil.copytree(folder, STORED / name, ignore=shutil.ignore_patterns(".lock", "previous.npz"))


@contextlib.contextmanager
def killed_under_way():
    """The run saves after every batch, and ends without saving again."""
    advance, write_tables, batches = LocalIslands.advance, results.write_tables, 0

    def advance_by_one(fleet, steps, *arguments, **options):
        nonlocal batches
        batches += 1
        advance(fleet, 1, *arguments, **options)

    def write_and_die(folder, result):
        write_tables(folder, result)
        if batches >= BATCHES:
            raise Killed

    with (
        patch.object(LocalIslands, "advance", advance_by_one),
        patch.object(RunDriver, "is_save_due", True),
        patch.object(results, "write_tables", write_and_die),
        contextlib.suppress(Killed),
    ):
        yield


def write_searches():
    for name in UNDER_WAY:
        with killed_under_way():
            released_runs.minimize(name, name, max_evals=100_000)
        keep(name, name)
    for name in SPENT:
        released_runs.minimize(name, name, max_evals=600)
        keep(name, name)


def fit_decay(options):
    for name in ("decay.py", "decay.csv"):
        shutil.copy(STORED / name, name)
    # A run records its working directory, which says nothing on another machine.
    with patch(
        "jaxfit.sources.provenance.place_of", return_value={"directory": "/project", "from_folder": ".."}
    ):
        assert main(["fit", "decay.py", *options.split()]) == 0


def write_decay_auto():
    with killed_under_way():
        fit_decay("--max-evals 100000 --out decay_auto")
    keep("decay_auto", "decay_auto")


def write_decay_run():
    advance = MarkovChains.advance

    def advance_until_ctrl_c(chains, most):
        count = advance(chains, min(most, 10))
        if chains.kept >= 30:
            signal.raise_signal(signal.SIGINT)
        return count

    fit_decay("--algorithm de --max-evals 900 --out decay_run")
    assert main("profile decay_run".split()) == 0
    assert main("profile decay_run --parameter k --max-time 1e-9".split()) == 0
    assert main("bootstrap decay_run --replicates 20".split()) == 0
    with patch.object(MarkovChains, "advance", advance_until_ctrl_c):
        assert main("sample decay_run --chains 4".split()) == 130
    keep("decay_run", "decay_run")


def write_annealing():
    for algorithm in ("ar-anneal", "ar-exchange"):
        result = released_runs.anneal(algorithm, f"{algorithm}.npz", 200)
        shutil.copy(f"{algorithm}.npz", STORED)
    (STORED / "ar-exchange.pickle").write_bytes(pickle.dumps(result))


def write_pickle():
    (STORED / "multistart.pickle").write_bytes(pickle.dumps(jaxfit.load("multistart")))


def write_island_keys():
    with computing_on("cpu"):
        states = {name: island_states.blank_island(name).stored_state() for name in island_states.CASES}
    forms = {name: island_states.forms(state) for name, state in states.items()}
    (STORED / "island_keys.json").write_text(json.dumps(forms, indent=0) + "\n")


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(Path(scratch)):
        write_searches()
        write_decay_auto()
        write_decay_run()
        write_annealing()
        write_pickle()
        write_island_keys()
