"""Where the time of a published problem's population goes, from runs that leave parts of it out."""

import functools

import numpy as np

import harness
import jaxfit
from report import Report

MEMBERS, ROUNDS = 256, 50


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("name", nargs="?", default="Zheng")
    options = harness.start(parser)
    [path] = harness.SHARED.glob(f"petab_collection/{options.name}_*/*.yaml")
    whole, random = jaxfit.read_problem(path, rtol=1e-6), np.random.default_rng(0)
    points = {
        name: np.clip(own.nominal * 10 ** (0.05 * random.normal(size=MEMBERS)), own.lower, own.upper)
        for name, own in whole.parameters.items()
        if not own.fixed
    }
    problems = {
        "whole": whole,
        "without the pre-equilibration": whole.replace(preequilibrate=None),
        "with one step of the solver": whole.replace(max_steps=1),
    }
    runs = {
        name: functools.partial(harness.cpu_seconds, functools.partial(problem.evaluate, points))
        for name, problem in problems.items()
    }
    seconds = harness.least_seconds(runs, 2 if options.quick else ROUNDS)
    report = Report("collection_profile", options.quick)
    for name, own in seconds.items():
        report.row({options.name: name, "µs a member": 1e6 * own / MEMBERS, "share": own / seconds["whole"]})


if __name__ == "__main__":
    main()
