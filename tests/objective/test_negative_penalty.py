"""A penalty of either sign."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfit
from jaxfit.objective.likelihood.terms import Penalty

DATA = {"time": [1, 2, 3], "A": [0.5, 0.26, 0.12], "A_SD": [0.02] * 3}


def spread(p):
    return 0.5 * (0.2 / p["om"]) ** 2 + jnp.log(p["om"])


@pytest.fixture(scope="module")
def problem():
    model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, initial={"A": 1.0})
    parameters = {"k": (0, 5), "om": jaxfit.LogUniform(0.01, 3)}
    return jaxfit.Problem(model, DATA, parameters, objective="nllh", penalty=spread)


def chi2(k):
    return np.sum((np.exp(-k * np.array(DATA["time"])) - DATA["A"]) ** 2) / 0.02**2


@pytest.mark.slow
@pytest.mark.xdist_group("negative_penalty")
@pytest.mark.parametrize("algorithm", ["auto", "de"])
def test_a_search_passes_the_penaltys_zero(problem, algorithm):
    result, best = jaxfit.fit(problem, algorithm), optimize.minimize_scalar(chi2, (0.5, 0.8))
    assert result.best_parameters == pytest.approx({"k": best.x, "om": 0.2}, rel=1e-3)
    constants = 3 * math.log(0.02 * math.sqrt(2 * math.pi))
    assert result.best_value == pytest.approx(best.fun / 2 + constants + 0.5 + math.log(0.2), abs=1e-6)


@pytest.mark.slow
@pytest.mark.xdist_group("negative_penalty")
def test_a_penalty_counts_in_the_standard_errors_and_rules_out_a_bootstrap(problem):
    result = jaxfit.fit(problem, "de")
    assert jaxfit.fisher(result).to_frame().standard_error["om"] == pytest.approx(
        0.2 / math.sqrt(2), rel=1e-3
    )
    with pytest.raises(jaxfit.InputError, match="does not go with this penalty"):
        jaxfit.bootstrap(result)


@pytest.mark.slow
@pytest.mark.xdist_group("negative_penalty")
def test_a_penalty_is_added_to_the_root_of_rmsd(problem):
    value = problem.replace(objective="rmsd").evaluate({"k": 0.7, "om": 0.2}).value
    assert value == pytest.approx(math.sqrt(chi2(0.7) / 3) + 0.5 + math.log(0.2))


@pytest.mark.parametrize(
    ("function", "curvature"),
    [
        (lambda p: 1e6 * (p["x"] - 1) ** 2, 2e6),
        (lambda p: 1e6 * (p["x"] - 1) ** 2 - 500, 2e6),
        (lambda p: p["x"] - 1.000999, 0),  # it passes through 0
        (lambda p: jnp.maximum(p["x"] - 1, 0), 500),  # a kink, with the curvature of reweighted least squares
    ],
)
def test_the_curvature_that_steers_a_search(function, curvature, float64):
    penalty, theta = Penalty(function, {"x": jaxfit.Parameter(0, 5)}, set()), jnp.array([1.001])
    slope = (penalty.at(theta + 1e-6) - penalty.at(theta - 1e-6)) / 2e-6
    assert penalty.curvature(None, penalty.features(theta))[0] * slope**2 == pytest.approx(
        curvature, rel=1e-4, abs=1e-2
    )
