"""Wrote the folder `stored/83e146b`. It runs only with the release of that commit installed.

That release has version 2 of the analyses' format. Its runs and annealing checkpoints keep version 1, but
hold further keys. Users have such files, so never write them anew with later code.
"""

import contextlib
import pickle
import shutil
import signal
import tempfile
from unittest.mock import patch

import released_runs
from released_runs import STORED, STORED_83E146B

import jaxfit
from jaxfit.analysis.sampling.chains import Chains
from jaxfit.analysis.watch import Watch
from jaxfit.cli import main

CTRL_C = 130  # the exit status


def ctrl_c_after(share_done):
    stops = Watch.stops

    def interrupt(watch, share, landscape):
        if share >= share_done and not watch.signals.stop:
            signal.raise_signal(signal.SIGINT)
        return stops(watch, share, landscape)

    return patch.object(Watch, "stops", interrupt)


def write_decay_run():
    """A fit that has used up its budget, and an interrupted analysis of each kind."""
    advance = Chains.advance

    def advance_until_ctrl_c(chains, most):
        count = advance(chains, min(most, 10))
        if chains.kept >= 30:
            signal.raise_signal(signal.SIGINT)
        return count

    for name in ("decay.py", "decay.csv"):
        shutil.copy(STORED / name, name)
    # A run records its working directory, which says nothing on another machine.
    with patch("jaxfit.study.sources.place_of", return_value={"directory": "/project", "from_folder": ".."}):
        assert main("fit decay.py --algorithm de --max-evals 900 --out decay_run".split()) == 0
    with ctrl_c_after(0.25):
        assert main("profile decay_run".split()) == CTRL_C
        assert main("bootstrap decay_run --replicates 60".split()) == CTRL_C
    with patch.object(Chains, "advance", advance_until_ctrl_c):
        assert main("sample decay_run --chains 4".split()) == CTRL_C
    ignored = shutil.ignore_patterns(".lock", "previous.npz")
    shutil.copytree("decay_run", STORED_83E146B / "decay_run", ignore=ignored)


def write_pickles():
    outcomes = {
        "result": jaxfit.load("decay_run"),
        "fisher": jaxfit.fisher("decay_run"),
        "profiles": jaxfit.profile("decay_run"),
        "bootstrap": jaxfit.bootstrap("decay_run", replicates=60),
        "samples": jaxfit.sample("decay_run", chains=4, draws=40),
    }
    for name, outcome in outcomes.items():
        table = outcome.to_frame().to_dict("list")
        (STORED_83E146B / f"{name}.pickle").write_bytes(pickle.dumps((outcome, table)))


def write_annealing():
    released_runs.anneal("ar-exchange", "ar-exchange.npz", 200)
    shutil.copy("ar-exchange.npz", STORED_83E146B)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_decay_run()
        write_pickles()
        write_annealing()
