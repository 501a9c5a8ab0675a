"""Objectives and noise models, against SciPy's densities on a model with an analytic solution."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxfit
from jaxfit import InputError, Observable, Parameter, Prior
from jaxfit.core.priors import truncated
from jaxfit.objective.likelihood.terms import prior_terms

TIMES = np.array([0.5, 1, 2, 3, 5, 8])
DATA = np.array([17.0, 15, 9, 9, 3, 1])
SD = np.array([1, 2, 1, 0.5, 1, 0.25])
MODEL = jaxfit.ODE(lambda t, y, p: -p["k"] * y, initial={"A": 20.0})


def decay(k=0.35):
    return 20 * np.exp(-k * TIMES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "formula"),
    [
        ("chi_sq", lambda d: np.sum(d**2 / (2 * SD**2))),
        ("sos", lambda d: np.sum(d**2)),
        ("sod", lambda d: np.sum(abs(d))),
        ("norm_sos", lambda d: np.sum(d**2 / DATA**2)),
        ("ave_norm_sos", lambda d: np.sum(d**2) / DATA.mean() ** 2),
        ("nllh", lambda d: -stats.norm.logpdf(d, 0, SD).sum()),
    ],
)
def test_the_objectives_of_pybnf(objective, formula):
    problem = jaxfit.Problem(MODEL, {"time": TIMES, "A": DATA, "A_SD": SD}, {"k": 0.35}, objective=objective)
    evaluation = problem.evaluate()
    assert evaluation.value == pytest.approx(formula(decay() - DATA), rel=1e-7)
    assert evaluation.chi2 == pytest.approx(np.sum(((decay() - DATA) / SD) ** 2), rel=1e-7)


def every_noise():
    limited = [*DATA[:4], "<3.5", "<1"]
    observables = {
        "normal": Observable("A", noise="s + 0.1 * normal"),
        "laplace": Observable("2 * A", noise="s", distribution="laplace"),
        "ln": Observable("A", noise="s / 4", transform="log"),
        "lg": Observable("A + time", noise=0.2, transform="log10", distribution="laplace"),
        "counts": Observable("A", noise="r", distribution="negative_binomial"),
        "limited": Observable("A", noise="s"),
        "limited_log": Observable("A", noise="s / 4", transform="log", distribution="laplace"),
    }
    data = {"time": TIMES} | {name: limited if "limited" in name else DATA for name in observables}
    return jaxfit.Problem(
        MODEL, data, {"k": (0.01, 2), "s": (0.1, 9), "r": (0.5, 50)}, observables=observables
    )


def by_scipy(k, s, r):
    a, limits = decay(k), np.array([3.5, 1])
    return -sum(
        np.sum(part)
        for part in (
            stats.norm.logpdf(DATA, a, s + 0.1 * a),
            stats.laplace.logpdf(DATA, 2 * a, s),
            stats.lognorm.logpdf(DATA, s / 4, scale=a),
            stats.loglaplace.logpdf(DATA, 1 / (0.2 * np.log(10)), scale=a + TIMES),
            stats.nbinom.logpmf(DATA, r, r / (r + a)),
            stats.norm.logpdf(DATA[:4], a[:4], s),
            stats.norm.logcdf(limits, a[4:], s),
            stats.loglaplace.logpdf(DATA[:4], 4 / s, scale=a[:4]),
            stats.loglaplace.logcdf(limits, 4 / s, scale=a[4:]),
        )
    )


@pytest.fixture(scope="module")
def noisy():
    return every_noise()


@given(st.floats(0.05, 1), st.floats(0.3, 5), st.floats(0.5, 50))
def test_every_noise_model_is_scipys_density(noisy, k, s, r):
    evaluation = noisy.evaluate({"k": k, "s": s, "r": r})
    assert evaluation.value == evaluation.nllh == pytest.approx(by_scipy(k, s, r), rel=1e-6)


@pytest.mark.slow
def test_the_gradient_of_every_noise_model(noisy):
    x = np.array([0.3, 1.7, 6.0])
    gradient = noisy.evaluate(dict(zip("ksr", x, strict=True)), gradient=True).gradient
    expected = [(by_scipy(*(x + h)) - by_scipy(*(x - h))) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert list(gradient.values()) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_local_search_minimises_every_noise_model(noisy):
    best = optimize.minimize(
        lambda x: by_scipy(*x),
        [0.3, 2, 5],
        method="Nelder-Mead",
        bounds=[(0.01, 2), (0.1, 9), (0.5, 50)],
        tol=1e-10,
    )
    result = jaxfit.fit(noisy, "lm", start={"k": 1.0, "s": 0.3, "r": 2.0})
    assert result.best_value == pytest.approx(best.fun, abs=1e-3)


def test_a_log_of_zero_is_a_failure_that_names_its_cause():
    observables = {"A": Observable("A - 10", noise=0.1, transform="log")}
    evaluation = jaxfit.Problem(
        MODEL, {"time": TIMES, "A": DATA}, {"k": 0.35}, observables=observables
    ).evaluate()
    assert np.isnan(evaluation.value) and "not above 0" in evaluation.failure


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1, 0], {"observables": {"A": Observable(transform="log")}}, "row 1.*above 0"),
        ([1, 0], {"objective": "norm_sos"}, "row 1.*divides"),
        ([1, -1], {"objective": "ave_norm_sos"}, "mean"),
        ([1, -1], {"observables": {"A": Observable(noise=2, distribution="negative_binomial")}}, "negative"),
        ([1, 2], {"observables": {"A": Observable(noise=0)}}, "noise level must be above 0"),
        ([1, 2], {"observables": {"A": "kk * A"}}, "Did you mean 'k'"),
        ([1, 2], {"observables": {"B": Observable(noise=1)}}, "give it a formula"),
        ([1, 2], {"objective": "neg_bin"}, "distribution negative_binomial"),
        ([1, 2], {"objective": "chisq"}, "Did you mean 'chi_sq'"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(InputError, match=message):
        jaxfit.Problem(MODEL, {"time": [1, 2], "A": data}, {"k": 0.35}, **options)


def test_chi2_with_estimated_noise_is_not_minimised():
    observables, parameters = {"A": Observable(noise="s")}, {"k": 1, "s": (1, 2)}
    data = {"time": TIMES, "A": DATA}
    with pytest.raises(InputError, match="would drive 's' to the bounds"):
        jaxfit.fit(jaxfit.Problem(MODEL, data, parameters, observables=observables, objective="chi2"))


PRIORS = [
    (Prior("uniform", 0.5, 8), stats.uniform(0.5, 7.5)),
    (Prior("log-uniform", 0.5, 8), stats.loguniform(0.5, 8)),
    (Prior("normal", -1, 2), stats.norm(-1, 2)),
    (Prior("laplace", 3, 2), stats.laplace(3, 2)),
    (Prior("cauchy", 3, 2), stats.cauchy(3, 2)),
    (Prior("log-normal", 1, 2), stats.lognorm(2, scale=np.e)),
    (Prior("log-laplace", 1, 2), stats.loglaplace(0.5, scale=np.e)),
    (Prior("gamma", 3, 2), stats.gamma(3, scale=2)),
    (Prior("exponential", 3), stats.expon(scale=3)),
    (Prior("chisquare", 5), stats.chi2(5)),
    (Prior("rayleigh", 3), stats.rayleigh(scale=3)),
]


@pytest.mark.parametrize(("prior", "density"), PRIORS, ids=[prior.kind for prior, _ in PRIORS])
def test_priors_are_scipys_densities(prior, density, float64):
    def cost(prior):
        [(term, _)] = prior_terms([prior])
        return jax.jit(lambda x: term.cost(None, term.features(x)))(np.array([1.7]))

    assert cost(prior) == pytest.approx(-density.logpdf(1.7), rel=1e-12)
    mass = density.cdf(4) - density.cdf(1)
    assert cost(truncated(prior, 1, 4)) == pytest.approx(-density.logpdf(1.7) + np.log(mass), rel=1e-12)
    assert prior.quantiles(np.array([0.5]), -np.inf, np.inf) == pytest.approx(density.median())


def test_a_prior_counts_in_the_value_and_not_in_nllh():
    parameters = {"k": Parameter(0.01, 2, prior=Prior("log-normal", -1, 0.5), nominal=0.35)}
    problem = jaxfit.Problem(MODEL, {"time": TIMES, "A": DATA, "A_SD": SD}, parameters)
    evaluation, nllh = problem.evaluate(), -stats.norm.logpdf(DATA, decay(), SD).sum()
    assert evaluation.nllh == pytest.approx(nllh, rel=1e-7)
    assert evaluation.value == pytest.approx(nllh - stats.lognorm.logpdf(0.35, 0.5, scale=1 / np.e), rel=1e-7)


def test_a_search_stays_where_the_prior_is_positive():
    problem = jaxfit.Problem(MODEL, parameters={"k": Parameter(0, 9, prior=Prior("uniform", 1, 2))})
    assert (problem.parameters["k"].lower, problem.parameters["k"].upper) == (1, 2)
    with pytest.raises(InputError, match="nothing within"):
        problem.replace(bounds={"k": (3, 4)})


@pytest.mark.slow
def test_long_formulas_have_their_values_and_gradients():
    count = 120
    rates = np.linspace(0.1, 1, count)
    model = jaxfit.ODE(lambda t, y, p: -p["k"] * rates * y, initial={f"x{i}": 1.0 for i in range(count)})
    observables = {
        "total": "k * (" + " - ".join(f"{i} * x{i}" for i in range(count)) + " + x3 - (x1 - x2 * x4) + 1)",
        "products": " + ".join(f"x{i} * x{i - 1}" for i in range(1, count)),
    }
    data = {"time": [1, 2], "total": [0, 0], "products": [0, 0]}

    def chi2(k):
        x = np.exp(-k * np.outer(rates, [1, 2]))
        total = k * (-np.arange(count) @ x + x[3] - (x[1] - x[2] * x[4]) + 1)
        return np.sum(total**2 + np.sum(x[1:] * x[:-1], axis=0) ** 2)

    evaluation = jaxfit.Problem(model, data, {"k": 0.7}, observables=observables).evaluate(gradient=True)
    assert evaluation.value == pytest.approx(chi2(0.7), rel=1e-7)
    assert evaluation.gradient["k"] == pytest.approx((chi2(0.70001) - chi2(0.69999)) / 2e-5, rel=1e-6)
