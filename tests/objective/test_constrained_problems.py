import math

import numpy as np
import pytest

import jaxfit

DECAY = jaxfit.ODE(lambda t, y, p: -p["rate"] * y, initial={"A": 1.0})


@pytest.mark.slow
def test_a_breach_adds_to_chi2_with_its_gradient():
    lines = ["A > 0.5 until 2 weight 3", "time < 1 at A=0.25", "A < 2 always"]
    problem = jaxfit.Problem(DECAY, {"time": [4], "A": [0]}, {"rate": (0.1, 2)}, constraints=lines)
    evaluation = problem.evaluate({"rate": 0.5}, gradient=True)
    chi2, crossing = math.exp(-4), math.log(4) / 0.5
    assert evaluation.chi2 == pytest.approx(chi2, rel=1e-6)
    assert evaluation.value == pytest.approx(chi2 + 3 * (0.5 - math.exp(-1)) + crossing - 1, abs=1e-4)
    assert evaluation.gradient["rate"] == pytest.approx(
        -8 * chi2 + 6 * math.exp(-1) - crossing / 0.5, abs=0.05
    )


@pytest.mark.slow
def test_a_fit_stops_at_a_constraint_that_the_data_pull_against():
    problem = jaxfit.Problem(
        DECAY,
        {"time": [1], "A": [0.1], "condition": ["free"]},
        {"k": (0.01, 5)},
        conditions={"free": {"rate": "k"}, "control": {"rate": 0.5}},
        constraints="A at 1 > control.A at 2 weight 100",
    )
    result = jaxfit.fit(problem, algorithm="lm")
    assert result.best_parameters["k"] == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_constraints_and_a_prior_need_no_data():
    model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, initial={"A": 20.0})
    problem = jaxfit.Problem(
        model, parameters={"k": jaxfit.Prior("normal", 0.5, 1)}, constraints="A < 3 at 2"
    )
    expected = (20 * np.exp(-0.6) - 3) + (0.2**2 + np.log(2 * np.pi)) / 2
    assert problem.evaluate({"k": 0.3}).value == pytest.approx(expected, rel=1e-6)
