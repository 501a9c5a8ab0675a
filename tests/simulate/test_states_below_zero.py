"""Rate laws that are undefined below zero, beside states that are a hair negative or truly so."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxfit

pytestmark = pytest.mark.slow
HILL = Path(__file__).parents[1] / "inputs" / "hill_after_chain"


def by_quadrature(k, h):
    def hill(t):
        end = stats.gamma.cdf(k * t, 8)
        return end**h / (0.5**h + end**h)

    return integrate.quad(hill, 0, 10, epsabs=0, epsrel=1e-12)[0]


def hill_after_chain(**options):
    tables = {name: HILL / f"{name}.csv" for name in ("data", "parameters")}
    return jaxfit.read_problem(HILL / "model.ant", **tables, **options)


def test_a_hill_function_after_a_chain():
    assert by_quadrature(1, 2.5) == pytest.approx(2.17052625)
    k, h = np.geomspace(0.3, 10, 8), np.linspace(4.9, 1.1, 8)
    exact = np.array(list(map(by_quadrature, k, h)))
    evaluation = hill_after_chain().evaluate({"k": k, "h": h})
    np.testing.assert_allclose(np.sqrt(evaluation.chi2), abs(exact - 2.17052625), atol=1e-6)


def test_the_stiff_solver_has_the_gradient_of_a_hill_function_after_a_chain():
    def chi2(k, h):
        return (by_quadrature(k, h) - 2.17052625) ** 2

    evaluation = hill_after_chain(solver="rodas5p").evaluate({"k": 2, "h": 1.5}, gradient=True)
    slopes = {"k": chi2(2.0001, 1.5) - chi2(1.9999, 1.5), "h": chi2(2, 1.5001) - chi2(2, 1.4999)}
    assert evaluation.gradient == pytest.approx(
        {name: slope / 2e-4 for name, slope in slopes.items()}, rel=1e-5
    )


@pytest.mark.parametrize("solver", ["tsit5", "rodas4"])
def test_a_tank_that_runs_dry_stays_dry(solver):
    """The level is (1 - t / 2)², and the other states and the observable read it in other restricted ways."""

    def rhs(t, y, p):
        level = y[0]
        return [-jnp.sqrt(level), 1 / (1 + (0.25 / level) ** 1.5), level * jnp.log(level + 1e-300)]

    observables = {"outflow": lambda t, y, p: jnp.sqrt(y[0])}
    model = jaxfit.ODE(rhs, {"level": 1, "hill": 0, "entropy": 0}, observables=observables)
    table = jaxfit.Problem(model, solver=solver).simulate(times=[1, 3, 5])
    hill = integrate.quad(lambda t: 1 / (1 + (0.5 / (1 - t / 2)) ** 3), 0, 2)[0]
    np.testing.assert_allclose(table.outflow, [0.5, 0, 0], atol=1e-6)
    np.testing.assert_allclose(table.iloc[-1][["hill", "entropy"]], [hill, -4 / 9], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"engine": "diffrax"}])
def test_a_state_that_truly_goes_negative_is_reported_at_any_scale(options):
    def rhs(t, y, p):
        return [p["size"] * (1 - p["drain"] * t), (y[0] / p["size"]) ** 1.5]

    data = {"time": [3], "z": [0]}
    problem = jaxfit.Problem(jaxfit.ODE(rhs, {"x": 0, "z": 0}), data, {"size": 1, "drain": 1}, **options)
    evaluation = problem.evaluate({"size": [1, 1e-15, 1], "drain": [1, 1, 0]})
    assert all(evaluation.failure[:2]) and evaluation.chi2[2] == pytest.approx(3**5 / 2.5**2, rel=1e-6)


def test_a_negative_state_is_allowed_where_the_model_is_defined():
    def rhs(t, y, p):
        return [-1.0, y[0] ** p["n"], jnp.where(y[0] > 0, jnp.sqrt(y[0]), 0)]

    model = jaxfit.ODE(rhs, {"x": 1, "whole": 0, "guarded": 0})
    table = jaxfit.Problem(model, parameters={"n": 2}, solver="tsit5").simulate(times=[3])
    np.testing.assert_allclose(table.iloc[0, 1:], [-2, 3, 2 / 3], rtol=1e-5)
