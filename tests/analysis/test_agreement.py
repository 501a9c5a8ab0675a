"""What a fit's result says about its objective, and about the searches that agree on its best value."""

import math
from dataclasses import replace

import pytest

import jaxfit
from jaxfit.core.result import Origin, Start, blank_result, with_details
from jaxfit.fitting.results import described

MODEL = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"y": 2.0})
WITHOUT_SD = {"time": [1, 2, 3], "y": [1.2, 0.7, 0.4]}
WITH_SD = WITHOUT_SD | {"y_SD": [0.1] * 3}
BEST = 5.0


def result_for(data=WITH_SD, k=(0.1, 10), is_noisy=False, stop_reason="converged", **arguments):
    """Describe a multistart whose searches have ended 0 to 0.3 above the best value, or without one."""
    problem = jaxfit.Problem(MODEL, data, {"k": k}, **arguments)
    rises = 0, 0.001, 0.05, 0.15, 0.3, math.nan
    starts = tuple(Start({"k": 5.0}, {"k": 0.5}, BEST + rise, 9, "converged") for rise in rises)
    result = with_details(blank_result(["k"], "lm", 0, 1, stop_reason), starts=starts)
    result = replace(result, best_value=BEST, best_parameters={"k": 0.5})
    return described(result, Origin(problem, problem.parameters), is_noisy)


@pytest.mark.parametrize(
    ("arguments", "objective", "agreeing_searches"),
    [
        ({}, "chi2", 4),
        ({"data": WITHOUT_SD}, "chi2", 2),
        ({"objective": "rmsd"}, "rmsd", 2),
        ({"objective": "posterior"}, "negative log-likelihood", 3),
        ({"k": jaxfit.Parameter(0.1, 10, prior=jaxfit.Prior("normal", 1, 1))}, "negative log-posterior", 3),
        ({"penalty": lambda p: p["k"]}, "chi2 with penalties", 4),
    ],
)
def test_the_margin_of_agreement_follows_the_objective(arguments, objective, agreeing_searches):
    result = result_for(**arguments)
    assert (result.objective, result.agreeing_searches, result.searches) == (objective, agreeing_searches, 6)


@pytest.mark.parametrize("arguments", [{"is_noisy": True}, {"stop_reason": "running"}])
def test_lucky_or_unfinished_values_are_not_compared(arguments):
    result = result_for(**arguments)
    assert (result.objective, result.agreeing_searches, result.searches) == ("chi2", None, None)
    assert "searches" not in str(result)
