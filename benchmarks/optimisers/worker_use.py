"""How busy a `Host`'s workers are when evaluation times vary tenfold, and the overhead of an evaluation.

The objective sleeps, as if it waited for a core of its own, so more workers than cores are a fair test.
"""

import random
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

PARAMETERS = dict.fromkeys("abcd", (-5, 5))
MIN_SLEEP = 0.05  # seconds; the longest evaluation takes ten times as long
TARGET_SHARE = 0.9


def busy_share(algorithm: str, workers: int, evaluations: int, seed: int) -> float:
    """The share of the time that workers are busy, from the first evaluation's start to the last's end."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")

        def sleeper(p: dict[str, float]) -> float:
            began = time.time()
            time.sleep(MIN_SLEEP * 10 ** random.random())
            with open(log, "a") as file:
                print(began, time.time(), file=file)
            return sum(value**2 for value in p.values())

        problem = jaxfit.Host(sleeper, PARAMETERS, workers=workers)
        jaxfit.fit(problem, algorithm, seed=seed, max_evals=evaluations, max_time=120, progress=False)
        began, ended = np.loadtxt(log).T
    return float((ended - began).sum() / (workers * (ended.max() - began.min())))


def overhead_ms(objective: object, algorithm: str, evaluations: int) -> float:
    """The time of an evaluation with one worker. Taking the difference of two runs leaves out their start."""
    problem = jaxfit.Host(
        objective, PARAMETERS, workers=1, parameter_file=None if callable(objective) else "p"
    )
    # The first of the three runs compiles.
    _, short, long = (
        jaxfit.fit(problem, algorithm, max_evals=count, max_time=60, progress=False)
        for count in (1, 40, evaluations)
    )
    return 1e3 * (long.seconds - short.seconds) / (long.evaluations - short.evaluations)


def main() -> None:
    parser = harness.make_parser(__doc__, cap=900)
    parser.add_argument("--seeds", type=int, default=1)
    options = harness.start(parser)
    report, lowest_ade_share = Report("worker_use", options.quick), 1.0
    for workers in (8,) if options.quick else (4, 16):
        for algorithm in ("ade",) if options.quick else ("ade", "de", "pso"):
            evaluations = workers * (15 if options.quick else 80)
            shares = [busy_share(algorithm, workers, evaluations, seed) for seed in range(options.seeds)]
            row = {"algorithm": algorithm, "workers": workers, "evaluations": evaluations}
            report.row(row | {"busy": f"{statistics.median(shares):.1%}", "least": f"{min(shares):.1%}"})
            if algorithm == "ade":
                lowest_ade_share = min(lowest_ade_share, *shares)
    report.say(
        f"Evaluations sleep for {MIN_SLEEP:g} to {10 * MIN_SLEEP:g} s, evenly on log scale, so the workers "
        f"need no core each. "
        f"ade keeps them at least {lowest_ade_share:.1%} busy; the target is {TARGET_SHARE:.0%}."
    )
    objectives = {"a Python function": lambda p: p["a"] ** 2, "echo, with a parameter file": ["echo", "{a}"]}
    for name, objective in objectives.items():
        for algorithm in ("ade",) if options.quick else ("de", "ade"):
            milliseconds = overhead_ms(objective, algorithm, 400 if options.quick else 2000)
            report.row({"objective": name, "algorithm": algorithm, "ms for each evaluation": milliseconds})
