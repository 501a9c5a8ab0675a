"""The time for profiles and samples of Boehm's problem, against pyPESTO with AMICI.

Both begin at the best fit. jaxfit's first call has an empty cache, and its time includes compiling; pyPESTO's
time leaves out AMICI's compiling. An effective sample size (ESS) is the smallest over the parameters, by the
same estimator on both sides, and without the first fifth of pyPESTO's chain.
"""

import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas

import jaxfit
from benchmarks.against_amici.collection import PublishedProblem
from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.peers.environment import COMPILED_MODELS, PeerWorker
from jaxfit.analysis.sampling.diagnostics import diagnose

AskPypesto = Callable[..., dict[str, Any]]


class TimedAnalysis(NamedTuple):
    table: pandas.DataFrame
    first_seconds: float
    second_seconds: float


def analyse_twice(run_folder: Path, analysis: str, **options: Any) -> TimedAnalysis:
    warnings.simplefilter("ignore", UserWarning)
    problem = jaxfit.read_problem(harness.collection_file("Boehm"))
    seconds = []
    for _ in range(2):
        # An analysis is stored with its run, and a second call would only read it. So each call gets a copy.
        with tempfile.TemporaryDirectory() as parent:
            result = jaxfit.load(shutil.copytree(run_folder, Path(parent, "run")), problem)
            began = time.perf_counter()
            outcome = getattr(jaxfit, analysis)(result, **options)
            seconds.append(time.perf_counter() - began)
            table = outcome.to_frame()
    return TimedAnalysis(table, *seconds)


def time_in_new_process(run_folder: Path, analysis: str, **options: Any) -> TimedAnalysis:
    with harness.fresh_process(cap=900) as process:
        return process.submit(analyse_twice, run_folder, analysis, **options).result()


def format_interval(ends: Sequence[float]) -> str:
    return f"{ends[0]:.4g} to {ends[1]:.4g}"


def compare_profiles(
    report: Report, ask_pypesto: AskPypesto, run_folder: Path, boehm: PublishedProblem
) -> None:
    table, first_seconds, second_seconds = time_in_new_process(run_folder, "profile")
    replies = {optimiser: ask_pypesto(optimiser=optimiser) for optimiser in ("fides", "L-BFGS-B")}
    bounds = boehm.estimated[["lowerBound", "upperBound"]]
    for index, name in enumerate(replies["fides"]["names"]):
        # pyPESTO ends an open interval at the parameter's bound, and answers on the log10 scale.
        ends = np.clip(table.loc[name, ["lower", "upper"]].to_numpy(float), *bounds.loc[name])
        row = {"parameter": name, "verdict": table.verdict[name], "jaxfit": format_interval(ends)}
        for optimiser, reply in replies.items():
            row[optimiser] = format_interval(10 ** np.array(reply["ends"][index]))
        report.row(row)
    for optimiser, reply in replies.items():
        report.row(
            {
                "pyPESTO with": optimiser,
                "pyPESTO s": reply["seconds"],
                "jaxfit s": first_seconds,
                "second call s": second_seconds,
                "ratio": reply["seconds"] / first_seconds,
                "ratio, second call": reply["seconds"] / second_seconds,
            }
        )


def compare_samples(
    report: Report, ask_pypesto: AskPypesto, run_folder: Path, steps: int, seeds: int
) -> None:
    for seed in range(seeds):
        table, first_seconds, second_seconds = time_in_new_process(run_folder, "sample", seed=seed)
        reply = ask_pypesto(samples=steps, seed=seed)
        peer_draws = np.array(reply["draws"])[steps // 5 :]
        peer_ess, jaxfit_ess = diagnose(peer_draws[None]).ess.min(), table.ess.min()
        peer_rate = peer_ess / reply["seconds"]
        report.row(
            {
                "seed": seed,
                "pyPESTO ESS": peer_ess,
                "pyPESTO s": reply["seconds"],
                "jaxfit ESS": jaxfit_ess,
                "R-hat": f"{table.r_hat.max():.3f}",
                "jaxfit s": first_seconds,
                "second call s": second_seconds,
                "ratio": jaxfit_ess / first_seconds / peer_rate,
                "ratio, second call": jaxfit_ess / second_seconds / peer_rate,
            }
        )
    # The credible intervals of the last seed.
    peer_intervals = 10 ** np.quantile(peer_draws, [0.025, 0.975], axis=0).T
    for name, peer_ends in zip(reply["names"], peer_intervals, strict=True):
        ends = table.lower[name], table.upper[name]
        report.row(
            {"parameter": name, "jaxfit": format_interval(ends), "pyPESTO": format_interval(peer_ends)}
        )


def main() -> None:
    parser = harness.make_parser(__doc__, cap=3600)
    parser.add_argument("--samples", type=int, default=50_000, help="the length of pyPESTO's chain")
    parser.add_argument("--seeds", type=int, default=2, help="the number of sampling runs on each side")
    options = harness.start(parser, JAXFIT_CACHE="")
    steps, seeds = (2000, 1) if options.quick else (options.samples, options.seeds)
    report = Report("uncertainty_speed", options.quick)
    boehm = PublishedProblem(harness.collection_file("Boehm"))
    with tempfile.TemporaryDirectory() as parent, PeerWorker("pypesto_worker.py") as worker:
        run_folder, nominal = Path(parent, "run"), dict(boehm.estimated.nominalValue)
        best_fit = jaxfit.fit(jaxfit.read_problem(boehm.yaml), "lm", starts=1, start=nominal, out=run_folder)
        problem = {
            "problem": str(boehm.yaml),
            "models": str(COMPILED_MODELS),
            "best": best_fit.best_parameters,
        }

        def ask_pypesto(**request: Any) -> dict[str, Any]:
            return worker.ask(problem | request)

        compare_profiles(report, ask_pypesto, run_folder, boehm)
        compare_samples(report, ask_pypesto, run_folder, steps, seeds)
