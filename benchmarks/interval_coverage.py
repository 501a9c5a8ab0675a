"""How often 95% intervals cover the truth, over synthetic data sets of a two-parameter ODE model."""

import warnings
from functools import partial

import numpy as np
from scipy import stats

import harness
import jaxfit
from report import Report

TRUTH = {"rate": 0.8, "capacity": 10.0}
TIMES, SD = np.linspace(0.25, 10, 40), 0.4
METHODS = {
    "fisher": jaxfit.fisher,
    "profile": jaxfit.profile,
    "parametric": jaxfit.bootstrap,
    "resample": partial(jaxfit.bootstrap, method="resample"),
    **{name: partial(jaxfit.sample, method=name, draws=250) for name in ("am", "mh", "pt")},
    "nuts": partial(jaxfit.sample, method="nuts", warmup=100, draws=150),
}


def main() -> None:
    parser = harness.arguments(__doc__, cap=3600)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = harness.start(parser)
    report, count = Report("interval_coverage", options.quick), 20 if options.quick else options.sets
    warnings.simplefilter("ignore", UserWarning)
    model = jaxfit.ODE(lambda t, y, p: p["rate"] * y * (1 - y / p["capacity"]), initial={"cells": 0.5})
    bare = jaxfit.Problem(model, parameters={"rate": jaxfit.LogUniform(0.01, 10), "capacity": (1, 50)})
    design = jaxfit.synthetic(bare, TRUTH, times=TIMES, noise=SD)
    fits = [jaxfit.fit(jaxfit.synthetic(design, TRUTH, seed=seed), "lm", starts=4) for seed in range(count)]
    least, most = stats.binom.interval(0.99, count, 0.95)
    report.say(f"Of {count} sets, true 95% intervals cover from {least:.0f} to {most:.0f}, 99 times in 100.")
    for method in options.methods:
        tables = [METHODS[method](result).to_frame() for result in fits]
        covered = {
            name: sum(own.lower[name] <= true <= own.upper[name] for own in tables)
            for name, true in TRUTH.items()
        }
        report.row(
            {"method": method, **covered, "consistent": all(least <= own <= most for own in covered.values())}
        )


if __name__ == "__main__":
    main()
