"""Student's t noise, against SciPy's distribution of that name."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxfit
from jaxfit import LogUniform, Observable

DECAY = jaxfit.ODE(lambda t, y, p: -p["k"] * y, initial={"A": 10.0})
PARAMETERS = {"k": (0.01, 5), "s": LogUniform(1e-3, 10)}
TIMES = np.linspace(0.1, 6, 40)
MEASURED = 10 * np.exp(-0.5 * TIMES) + 0.1 * np.random.default_rng(0).standard_t(3, len(TIMES))
MEASURED[[10, 25, 30]] += [5, 6, 4]  # outliers


def observable(degrees, noise="s"):
    options = {} if degrees is None else {"degrees_of_freedom": degrees}
    return Observable(noise=noise, distribution="student_t", options=options)


def problem_with(noise_model):
    return jaxfit.Problem(DECAY, {"time": TIMES, "A": MEASURED}, PARAMETERS, observables={"A": noise_model})


def scipy_nllh(point, degrees=3):
    k, scale = point
    return -stats.t.logpdf(MEASURED, degrees, 10 * np.exp(-k * TIMES), scale).sum()


@pytest.fixture(scope="module")
def problem():
    return problem_with(observable(3))


@pytest.fixture(scope="module")
def optimum():
    return optimize.minimize(scipy_nllh, [0.5, 0.1], method="Nelder-Mead", tol=1e-11)


@pytest.fixture(scope="module")
def result(problem):
    return jaxfit.fit(problem, "lm")


@pytest.mark.parametrize(("given", "degrees"), [(None, 4), (0.7, 0.7)])
def test_the_value_and_the_gradient_are_scipys(given, degrees):
    found = problem_with(observable(given)).evaluate({"k": 0.4, "s": 0.3}, gradient=True)
    slopes = optimize.approx_fprime([0.4, 0.3], scipy_nllh, 1e-8, degrees)
    assert found.value == pytest.approx(scipy_nllh([0.4, 0.3], degrees), rel=1e-7)
    assert [found.gradient["k"], found.gradient["s"]] == pytest.approx(slopes, rel=1e-5)


@pytest.mark.parametrize("degrees", [0, -1, np.inf, np.nan])
def test_the_degrees_of_freedom_must_be_finite_and_above_zero(degrees):
    with pytest.raises(jaxfit.InputError, match="degrees_of_freedom must be"):
        observable(degrees)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["lm", "auto"])
def test_a_fit_reaches_scipys_optimum(problem, optimum, algorithm):
    found = jaxfit.fit(problem, algorithm)
    assert found.best_value == pytest.approx(optimum.fun, abs=1e-6)
    assert [found.best_parameters["k"], found.best_parameters["s"]] == pytest.approx(optimum.x, rel=1e-4)


@pytest.mark.slow
def test_outliers_move_the_fit_far_less_than_under_normal_noise(result):
    normal = jaxfit.fit(problem_with(Observable(noise="s")), "lm")
    assert abs(result.best_parameters["k"] - 0.5) < 0.01 < 0.05 < abs(normal.best_parameters["k"] - 0.5)


@pytest.mark.slow
def test_standard_errors_follow_from_the_mean_square_of_the_score(result):
    k, scale = result.best_parameters["k"], result.best_parameters["s"]
    law = stats.t(3)

    def score(z):
        return (law.logpdf(z + 1e-5) - law.logpdf(z - 1e-5)) / 2e-5

    slopes = 10 * TIMES * np.exp(-k * TIMES)
    by_k = law.expect(lambda z: score(z) ** 2) * (slopes**2).sum()
    by_scale = law.expect(lambda z: (1 + z * score(z)) ** 2) * len(TIMES)
    errors = jaxfit.fisher(result).to_frame()["standard_error"]
    assert [errors["k"], errors["s"]] == pytest.approx(scale / np.sqrt([by_k, by_scale]), rel=1e-4)


@pytest.mark.slow
def test_a_profile_ends_where_scipys_likelihood_has_fallen_by_the_threshold(result, optimum):
    for k in jaxfit.profile(result).to_frame().loc["k", ["lower", "upper"]]:
        held = optimize.minimize_scalar(lambda scale, k=k: scipy_nllh([k, scale]), bounds=(0.01, 1))
        assert 2 * (held.fun - optimum.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.05)


@pytest.mark.slow
def test_synthetic_data_have_heavy_tails(problem):
    data = jaxfit.synthetic(problem, {"k": 0.5, "s": 0.1}, times=np.linspace(0.1, 6, 3000)).measurements
    z = (data["measurement"] - 10 * np.exp(-0.5 * data["time"])) / 0.1
    assert stats.kstest(z, stats.t(3).cdf).pvalue > 0.01
    assert stats.kstest(z, stats.norm.cdf).pvalue < 1e-4


@pytest.mark.slow
def test_the_bootstrap_draws_from_the_law():
    # With one measurement of a constant, each refit is the number that was drawn.
    constant = jaxfit.ODE(lambda t, y, p: 0 * y, initial={"A": "a"})
    noise = {"A": observable(2, noise=1)}
    single = jaxfit.Problem(constant, {"time": [1], "A": [0.0]}, {"a": (-1e3, 1e3)}, observables=noise)
    draws = jaxfit.bootstrap(jaxfit.fit(single, "lm"), replicates=2000).sets["a"]
    assert stats.kstest(draws, stats.t(2).cdf).pvalue > 0.01
    assert stats.kstest(draws, stats.norm.cdf).pvalue < 1e-4


@pytest.mark.slow
def test_a_run_resumes_only_with_the_same_degrees_of_freedom(problem, optimum, tmp_path):
    jaxfit.fit(problem, "de", max_evals=200, out=tmp_path / "run")
    with pytest.raises(jaxfit.InputError, match="the noise of A changed"):
        jaxfit.fit(problem_with(observable(5)), "de", out=tmp_path / "run", resume=True)
    resumed = jaxfit.fit(problem, "de", max_evals=10_000, out=tmp_path / "run", resume=True)
    assert resumed.best_value == pytest.approx(optimum.fun, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "is_poor"), [(0, False), (2, True)])
def test_the_report_tells_held_out_outliers_from_a_poor_prediction(shift, is_poor, tmp_path):
    clean = 10 * np.exp(-0.5 * TIMES) + 0.1 * np.random.default_rng(1).standard_t(3, len(TIMES))
    data = {"condition": np.repeat(["a", "b"], len(TIMES)), "time": np.tile(TIMES, 2)}
    problem = jaxfit.Problem(
        DECAY,
        {**data, "A": np.r_[clean, MEASURED + shift]},
        PARAMETERS,
        observables={"A": observable(3)},
        conditions={"a": {}, "b": {}},
        hold_out="b",
    )
    jaxfit.report(jaxfit.fit(problem, "lm"), file=tmp_path / "report.html")
    assert ("predicted poorly" in (tmp_path / "report.html").read_text(encoding="utf-8")) == is_poor
