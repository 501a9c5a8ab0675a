"""Profiles and samples of Boehm's problem, beside pyPESTO with AMICI. Both begin at the best fit.

Our first call has an empty cache, and its time includes compiling; pyPESTO's leaves out AMICI's. Effective
sample sizes are the least over the parameters, by one estimator, without a first fifth of pyPESTO's chain.
"""

import os
import tempfile
import time
import warnings
from typing import Any

import numpy as np

import harness
import jaxfit
from collection import FOLDER, Published
from collection_amici import Amici
from fresh_process import fresh_process
from jaxfit.analysis.sampling.diagnostics import diagnose
from report import Report

BOEHM = Published(next(FOLDER.glob("Boehm*/Boehm*.yaml")))


def ours(folder: str, analysis: str, **options: Any) -> tuple[Any, list[float]]:
    """The outcome's table, and the seconds of a first and of a second call."""
    warnings.simplefilter("ignore", UserWarning)
    result, seconds = jaxfit.load(folder, jaxfit.read_problem(BOEHM.yaml)), []
    result._of(
        result._origin._replace(folder=None, parameters=result._origin.subject.parameters)
    )  # nothing is stored
    for _ in range(2):
        began = time.perf_counter()
        found = getattr(jaxfit, analysis)(result, **options)
        seconds.append(time.perf_counter() - began)
    return found.to_frame(), seconds


def afresh(*arguments: Any, **options: Any) -> tuple[Any, list[float]]:
    with fresh_process(900) as process:
        return process.submit(ours, *arguments, **options).result()


def profiles(report: Report, peer: Any, folder: str) -> None:
    table, (first, second) = afresh(folder, "profile")
    replies = {name: peer(optimiser=name) for name in ("fides", "L-BFGS-B")}
    bounds = BOEHM.estimated[["lowerBound", "upperBound"]]
    for place, name in enumerate(replies["fides"]["names"]):
        row = {
            "parameter": name,
            "verdict": table.verdict[name],
            "jaxfit": np.clip(table.loc[name, ["lower", "upper"]].to_numpy(float), *bounds.loc[name]),
        }
        row |= {optimiser: 10 ** np.array(own["ends"][place]) for optimiser, own in replies.items()}
        report.row(
            {
                key: own if isinstance(own, str) else f"{own[0]:.4g} to {own[1]:.4g}"
                for key, own in row.items()
            }
        )
    for name, reply in replies.items():
        times = {"its s": reply["seconds"], "our s": first, "second call": second}
        report.row(
            {"pyPESTO with": name}
            | times
            | {"ratio": reply["seconds"] / first, "second": reply["seconds"] / second}
        )


def samples(report: Report, peer: Any, folder: str, count: int, seeds: int) -> None:
    for seed in range(seeds):
        table, (first, second) = afresh(folder, "sample", seed=seed)
        reply = peer(samples=count, seed=seed)
        draws = np.array(reply["draws"])[count // 5 :]
        theirs, size = diagnose(draws[None]).ess.min(), table.ess.min()
        rate = theirs / reply["seconds"]
        row = {
            "seed": seed,
            "its ESS": theirs,
            "its s": reply["seconds"],
            "our ESS": size,
            "R-hat": f"{table.r_hat.max():.3f}",
        }
        report.row(
            row
            | {
                "our s": first,
                "second call": second,
                "ratio": size / first / rate,
                "second": size / second / rate,
            }
        )
    for name, ends in zip(reply["names"], 10 ** np.quantile(draws, [0.025, 0.975], axis=0).T, strict=True):
        own = table.loc[name]
        report.row(
            {
                "parameter": name,
                "jaxfit": f"{own.lower:.3g} to {own.upper:.3g}",
                "pyPESTO": f"{ends[0]:.3g} to {ends[1]:.3g}",
            }
        )


def main() -> None:
    parser = harness.arguments(__doc__, cap=3600)
    parser.add_argument("--samples", type=int, default=50_000, help="of pyPESTO's chain")
    parser.add_argument("--seeds", type=int, default=2)
    options = harness.start(parser, JAXFIT_CACHE="")
    report = Report("uncertainty_speed", options.quick)
    with tempfile.TemporaryDirectory() as parent, Amici(BOEHM, worker="pypesto_worker.py") as worker:
        folder, problem = os.path.join(parent, "run"), jaxfit.read_problem(BOEHM.yaml)
        nominal = dict(BOEHM.estimated.nominalValue)
        best = jaxfit.fit(problem, "lm", starts=1, start=nominal, out=folder).best_parameters

        def peer(**request: Any) -> dict[str, Any]:
            return worker.ask(request | {"best": best})

        profiles(report, peer, folder)
        samples(report, peer, folder, *((2000, 1) if options.quick else (options.samples, options.seeds)))


if __name__ == "__main__":
    main()
