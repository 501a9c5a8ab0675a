"""Problems whose intervals and posteriors are known. All data are synthetic."""

import functools
import warnings

import numpy as np

import jaxfit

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
