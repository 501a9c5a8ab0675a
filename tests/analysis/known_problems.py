"""Problems whose intervals and posteriors are known. All data are synthetic."""

import functools
import signal
import warnings
from unittest import mock

import numpy as np

import jaxfit
from jaxfit.runtime.driver.driver import RunDriver

TIMES, SD = np.linspace(0.25, 4, 16), np.linspace(0.2, 0.5, 16)
DESIGN = np.c_[TIMES, TIMES**2 / 2, np.ones(len(TIMES))]  # of a, b and c
MEASURED = DESIGN @ [1.0, -0.4, 2.0] + SD * np.random.default_rng(3).standard_normal(len(TIMES))
PARABOLA = jaxfit.ODE(lambda t, y, p: p["a"] + p["b"] * t + 0 * y, initial={"y": "c"})
BOX = dict.fromkeys("abc", (-20, 20))


def linear(sd=True, parameters=BOX, **options):
    return jaxfit.Problem(
        PARABOLA, {"time": TIMES, "y": MEASURED} | ({"y_SD": SD} if sd else {}), parameters, **options
    )


def least_squares(sd=SD, columns=slice(None)):
    """The estimate, its covariance and chi2."""
    design = (DESIGN.T / sd).T[:, columns]
    estimate, (chi2,), *_ = np.linalg.lstsq(design, MEASURED / sd)
    return estimate, np.linalg.inv(design.T @ design), chi2


def fit(problem, **options):
    return jaxfit.fit(problem, "lm", starts=4, **options)


@functools.cache
def linear_fit(sd=True):
    return fit(linear(sd))


@functools.cache
def product_fit():
    """Only a * b matters. The bounds of b end the flat part of a's profile on both sides."""
    model = jaxfit.ODE(lambda t, y, p: -p["a"] * p["b"] * y, initial={"y": "c"})
    data = {
        "time": TIMES,
        "y": 2 * np.exp(-0.5 * TIMES) + 0.05 * np.random.default_rng(0).standard_normal(16),
        "y_SD": [0.05] * 16,
    }
    return fit(
        jaxfit.Problem(model, data, {"a": jaxfit.LogUniform(1e-3, 1e3), "b": (0.1, 10), "c": (0.1, 10)})
    )


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return call(*arguments, **options)


def signal_after(share, number):
    """Within the block, an analysis gets that signal once, when it has done more than that share."""
    report, has_sent = RunDriver.report, False

    def report_and_signal(driver, evaluations, best_value, share_done=0.0):
        nonlocal has_sent
        if share_done > share and not has_sent:
            has_sent = True
            signal.raise_signal(number)
        report(driver, evaluations, best_value, share_done)

    return mock.patch.object(RunDriver, "report", report_and_signal)
