"""Throughput and time to the best fit with default settings, on one core, against an earlier commit.

The two take turns, each in its own process with an empty cache. A ratio above 1 means quicker now.
"""

import contextlib
import functools
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import harness
from race import BEST_KNOWN, MARGIN
from report import Report

ROOT = Path(__file__).resolve().parents[1]
PROBLEMS = {
    "throughput": ["gap-gene", "three-step", "nfkb", "robertson", "Boehm", "Elowitz", "Weber", "Bachmann"],
    "fits": ["Boehm", "Brannmark", "Bruno", "Fujita", "Sneyd", "Zheng"],
}
MEMBERS, ROUNDS, LEAST_SECONDS, LONGEST_FIT = 128, 5, 0.1, 30


def serve(name: str) -> None:
    """Answers each line of input with some times. Both commits must be able to run this."""
    import jaxfit
    from jaxfit.core.parameters import nominal_value
    from jaxfit.sources.problems import BUILT_IN, make_problem

    source = name if name in BUILT_IN else next(harness.SHARED.glob(f"petab_collection/{name}_*/*.yaml"))
    problem = make_problem(str(source), str(harness.CIRCUIT_FILE) if name == "gap-gene" else None, {})
    random, points = np.random.default_rng(0), {}
    for key, parameter in problem.parameters.items():
        near = nominal_value(parameter) * random.lognormal(0, 0.05, MEMBERS)
        points[key] = np.clip(near, parameter.lower, parameter.upper)
    for order in map(str.strip, sys.stdin):
        if order.isdigit():
            target = BEST_KNOWN[name] + MARGIN
            result = jaxfit.fit(problem, seed=int(order), target=target, max_time=LONGEST_FIT, progress=False)
            search = result.seconds - result.compile_seconds
            answer = [search, time.process_time() - search, result.evaluations]
        else:
            evaluate = functools.partial(problem.evaluate, points, gradient=order == "gradients")
            seconds = [harness.cpu_seconds(evaluate)]
            while sum(seconds) < LEAST_SECONDS:
                seconds.append(harness.cpu_seconds(evaluate))
            answer = min(seconds)
        print(json.dumps(answer), flush=True)


def unpack(commit: str, folder: Path) -> None:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "source")
    install = ["install", "--quiet", "--no-deps", "--target", folder / "installed", folder / "source"]
    subprocess.run([sys.executable, "-m", "pip", *install], capture_output=True, check=True)


@contextlib.contextmanager
def server(name: str, path: str) -> Iterator[subprocess.Popen]:
    command, pipes = (
        [sys.executable, __file__, "--serve", name],
        dict.fromkeys(["stdin", "stdout"], subprocess.PIPE),
    )
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": path, "JAXFIT_CACHE": cache}
        with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
            yield process


def answer_of(process: subprocess.Popen, order: str | int):
    print(order, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def compare_throughput(sides: list[subprocess.Popen]) -> dict[str, float]:
    ratios = {}
    for kind in ("values", "gradients"):
        contestants = {side: functools.partial(answer_of, side, kind) for side in sides}
        before, now = harness.least_seconds(contestants, ROUNDS).values()
        ratios[f"{kind} a second"] = before / now
    return ratios


def compare_fits(sides: list[subprocess.Popen], seeds: int) -> dict[str, float]:
    """The seeds take other paths on the two sides, so the ratio of evaluations a second is the steadier."""
    runs = np.array([[answer_of(side, seed) for side in sides] for seed in range(seeds)], float)
    (search, _, evaluations), start_up = runs.sum(axis=0).T, runs[0, :, 1]
    totals, rates = start_up + search / seeds, evaluations / search
    return {
        "search": search[0] / search[1],
        "evaluations a second": rates[1] / rates[0],
        "importing and compiling": start_up[0] / start_up[1],
        "all together": totals[0] / totals[1],
    }


def main() -> None:
    parser = harness.arguments(__doc__, cap=3600)
    parser.add_argument("problems", nargs="*", help="built-in or published ones; for fits, those of the race")
    parser.add_argument("--of", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--commit", default="4223e24")
    parser.add_argument("--serve", action="store_true", help="be one of the two processes")
    options = harness.start(parser)
    if options.serve:
        return serve(*options.problems)
    comparisons = {"throughput": compare_throughput, "fits": lambda sides: compare_fits(sides, options.seeds)}
    report = Report("against_release", options.quick)
    with tempfile.TemporaryDirectory() as folder:
        unpack(options.commit, Path(folder))
        for subject in options.of:
            rows = []
            for name in (options.problems or PROBLEMS[subject])[: 1 if options.quick else None]:
                with server(name, f"{folder}/installed") as earlier, server(name, "") as current:
                    rows.append(comparisons[subject]([earlier, current]))
                report.row({"problem": name} | rows[-1])
            means = {column: statistics.geometric_mean(row[column] for row in rows) for column in rows[0]}
            report.row({"problem": "geometric mean"} | means)


if __name__ == "__main__":
    main()
