"""How often 95% intervals cover the truth, over synthetic data sets of logistic growth.

A method is consistent if its count of covering intervals lies within the binomial 99% range for each
parameter. The status is 1 if a method is not.
"""

import warnings
from functools import partial

import numpy as np
from scipy import stats

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

TRUTH = {"rate": 0.8, "capacity": 10.0}
TIMES, NOISE_SD = np.linspace(0.25, 10, 40), 0.4
METHODS = {
    "fisher": jaxfit.fisher,
    "profile": jaxfit.profile,
    "parametric": jaxfit.bootstrap,
    "resample": partial(jaxfit.bootstrap, method="resample"),
    **{name: partial(jaxfit.sample, method=name, draws=250) for name in ("am", "mh", "pt")},
    "nuts": partial(jaxfit.sample, method="nuts", warmup=100, draws=150),
}
QUICK_SETS = 8


def fit_synthetic_sets(count: int) -> list[jaxfit.Result]:
    model = jaxfit.ODE(lambda t, y, p: p["rate"] * y * (1 - y / p["capacity"]), initial={"cells": 0.5})
    without_data = jaxfit.Problem(
        model, parameters={"rate": jaxfit.LogUniform(0.01, 10), "capacity": (1, 50)}
    )
    design = jaxfit.synthetic(without_data, TRUTH, times=TIMES, noise=NOISE_SD)
    return [jaxfit.fit(jaxfit.synthetic(design, TRUTH, seed=seed), "lm", starts=4) for seed in range(count)]


def main() -> bool:
    parser = harness.make_parser(__doc__, cap=3600)
    parser.add_argument("--sets", type=int, default=200, help="the number of data sets")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = harness.start(parser)
    report = Report("interval_coverage", options.quick)
    warnings.simplefilter("ignore", UserWarning)
    sets = QUICK_SETS if options.quick else options.sets
    fits = fit_synthetic_sets(sets)
    low, high = stats.binom.interval(0.99, sets, 0.95)
    report.say(f"Of {sets} sets, true 95% intervals cover from {low:.0f} to {high:.0f}, 99 times in 100.")
    consistent = []
    for method in options.methods:
        tables = [METHODS[method](result).to_frame() for result in fits]
        covering = {
            name: sum(table.lower[name] <= true_value <= table.upper[name] for table in tables)
            for name, true_value in TRUTH.items()
        }
        consistent.append(all(low <= count <= high for count in covering.values()))
        report.row({"method": method, **covering, "consistent": consistent[-1]})
    return not all(consistent)
