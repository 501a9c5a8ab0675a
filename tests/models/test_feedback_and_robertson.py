"""The feedback loop against checked values, and Robertson's DAE against its ODE in SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfit
from jaxfit.models import feedback, robertson

CHECKED = {
    "time": [3, 15, 39],
    "R": [88.6434192, 110.408469, 102.462933],
    "Ep": [4.51333528, 42.6661545, 12.9426059],
    "X": [0.0256227824, 0.348720291, 0.193406099],
}


def test_feedback_has_the_checked_levels():
    table = feedback(CHECKED).simulate()
    np.testing.assert_allclose(table[list(CHECKED)].T, list(CHECKED.values()), rtol=1e-6)


def test_the_value_of_feedback_is_an_unweighted_sum_of_squares_at_14_times():
    def levels(k3, k4, Kmk, Kmp, S, CT, ET):
        def rhs(t, y):
            r, ep, x = y
            dx = 0.01 * (ep * (CT - x) - 50 * x)
            return [S - x * r, k3 * r * (ET - ep) / (Kmk + ET - ep) - k4 * 100 * ep / (Kmp + ep) - dx, dx]

        return solve_ivp(rhs, (0, 39), [0, 0, 0], "LSODA", 3 * np.arange(14), rtol=1e-11, atol=1e-12).y

    problem = feedback()
    point = {"k3": 1.3, "k4": 0.8, "Kmk": 2, "Kmp": 0.5, "S": 25, "CT": 1.2, "ET": 90}
    expected = np.sum((levels(**point) - levels(1, 1, 1, 1, 30, 1, 100)) ** 2)
    assert problem.evaluate(point).value == pytest.approx(expected, rel=1e-6)
    assert repr(problem) == "<Problem: 7 free parameters, 42 measurements>"
    assert "synthetic" in problem.note


def test_robertson_is_a_dae_that_follows_the_three_rate_equations():
    def rhs(t, y):
        slow, fast, back = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return [back - slow, slow - fast - back, fast]

    problem = robertson()
    table = problem.simulate()
    expected = solve_ivp(rhs, (0, 1e5), [1, 0, 0], "LSODA", table.time, rtol=1e-11, atol=1e-18).y.T
    np.testing.assert_allclose(table[["A", "B", "C"]], expected, rtol=1e-6, atol=1e-13)
    assert isinstance(problem.model, jaxfit.DAE)
    assert "synthetic" in problem.note


@pytest.mark.slow
def test_a_fit_recovers_robertsons_rates():
    result = jaxfit.fit(robertson(), max_evals=5000)
    assert result.best_parameters == pytest.approx({"k1": 0.04, "k2": 3e7, "k3": 1e4}, rel=0.15)
