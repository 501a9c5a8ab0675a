"""How busy the workers of a `Host` are where evaluation times vary tenfold, and what an evaluation costs.

The objective sleeps, as if it waited for a core of its own, so more workers than cores are a fair test.
"""

import random
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import harness
import jaxfit
from report import Report

PARAMETERS = dict.fromkeys("abcd", (-5, 5))
SHORTEST = 0.05  # seconds; the longest evaluation takes ten times as long
TARGET = 0.9


def busy_share(algorithm: str, workers: int, evaluations: int, seed: int) -> float:
    """From the first evaluation's beginning to the last one's end, by the workers' own clocks."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")

        def sleeper(p: dict[str, float]) -> float:
            began = time.time()
            time.sleep(SHORTEST * 10 ** random.random())
            with open(log, "a") as file:
                print(began, time.time(), file=file)
            return sum(value**2 for value in p.values())

        problem = jaxfit.Host(sleeper, PARAMETERS, workers=workers)
        jaxfit.fit(problem, algorithm, seed=seed, max_evals=evaluations, max_time=120, progress=False)
        began, ended = np.loadtxt(log).T
    return float((ended - began).sum() / (workers * (ended.max() - began.min())))


def overhead(objective: object, algorithm: str, evaluations: int) -> float:
    """In milliseconds, with one worker. The difference of two runs leaves out what they take to begin."""
    problem = jaxfit.Host(
        objective, PARAMETERS, workers=1, parameter_file=None if callable(objective) else "p"
    )
    _, short, long = (
        jaxfit.fit(problem, algorithm, max_evals=count, max_time=60, progress=False)
        for count in (1, 40, evaluations)
    )
    return 1e3 * (long.seconds - short.seconds) / (long.evaluations - short.evaluations)


def main() -> None:
    parser = harness.arguments(__doc__, cap=900)
    parser.add_argument("--seeds", type=int, default=1)
    options = harness.start(parser)
    report, lowest = Report("worker_use", options.quick), 1.0
    for workers in (8,) if options.quick else (4, 16):
        for algorithm in ("ade",) if options.quick else ("ade", "de", "pso"):
            evaluations = workers * (15 if options.quick else 80)
            shares = [busy_share(algorithm, workers, evaluations, seed) for seed in range(options.seeds)]
            row = {"algorithm": algorithm, "workers": workers, "evaluations": evaluations}
            report.row(row | {"busy": f"{statistics.median(shares):.1%}", "least": f"{min(shares):.1%}"})
            lowest = min(lowest, *shares) if algorithm == "ade" else lowest
    report.say(
        f"Evaluations sleep for {SHORTEST:g} to {10 * SHORTEST:g} s, evenly on log scale, so the workers "
        f"need no core each. ade keeps them at least {lowest:.1%} busy; the target is {TARGET:.0%}."
    )
    objectives = {"a Python function": lambda p: p["a"] ** 2, "echo, with a parameter file": ["echo", "{a}"]}
    for name, objective in objectives.items():
        for algorithm in ("ade",) if options.quick else ("de", "ade"):
            milliseconds = overhead(objective, algorithm, 400 if options.quick else 2000)
            report.row({"objective": name, "algorithm": algorithm, "ms for each evaluation": milliseconds})


if __name__ == "__main__":
    main()
