"""Profiles, the Fisher information and the bootstrap, against what is known exactly."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from known_problems import (
    DESIGN,
    MEASURED,
    SD,
    TIMES,
    fit,
    least_squares,
    linear,
    linear_fit,
    product_fit,
    quietly,
)
from scipy import optimize, stats

import jaxfit
from jaxfit import InputError, Observable
from jaxfit.analysis.searches import Searches
from jaxfit.objective.problem import with_definition

pytestmark = pytest.mark.xdist_group("intervals")
ENDS = ["lower", "upper"]


def exact_ends(quantile, estimate, covariance):
    return estimate[:, None] + quantile * np.outer(np.sqrt(np.diag(covariance)), [-1, 1])


@pytest.mark.parametrize("level", [0.95, 0.6])
@pytest.mark.parametrize("analyse", [jaxfit.profile, jaxfit.fisher])
def test_on_a_linear_model_the_intervals_are_exact(analyse, level):
    outcome = analyse(linear_fit(), level=level)
    expected = exact_ends(stats.norm.ppf((1 + level) / 2), *least_squares()[:2])
    np.testing.assert_allclose(outcome.to_frame()[ENDS], expected, atol=2e-5)
    assert outcome.warnings == []


def test_errors_and_correlations_are_those_of_least_squares():
    fisher, covariance = jaxfit.fisher(linear_fit()), least_squares()[1]
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(fisher.to_frame().standard_error, errors, rtol=1e-6)
    np.testing.assert_allclose(fisher.correlation, covariance / np.outer(errors, errors), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("analyse", [jaxfit.profile, jaxfit.fisher])
def test_without_a_noise_level_the_intervals_follow_students_t(analyse):
    with pytest.warns(UserWarning, match="estimated from the residuals"):
        outcome = analyse(linear_fit(sd=False))
    estimate, covariance, squares = least_squares(1.0)
    expected = exact_ends(stats.t.ppf(0.975, 13), estimate, covariance * squares / 13)
    np.testing.assert_allclose(outcome.to_frame()[ENDS], expected, atol=2e-5)


def test_the_curves_of_a_linear_model_are_parabolas():
    profiles, (estimate, covariance, _) = jaxfit.profile(linear_fit()), least_squares()
    curve = profiles.curves.loc["b"]
    assert len(curve) > 10 and profiles.to_frame().verdict.tolist() == ["determined"] * 3
    np.testing.assert_allclose(curve.index, (curve.b - estimate[1]) ** 2 / covariance[1, 1], atol=1e-4)


@pytest.mark.slow
def test_a_parametric_bootstrap_has_the_covariance_of_least_squares():
    bootstrap, (estimate, covariance, _) = jaxfit.bootstrap(linear_fit(), replicates=2000), least_squares()
    errors = np.sqrt(np.diag(covariance))
    assert abs(bootstrap.sets.mean() - estimate).max() < 4 * errors.max() / math.sqrt(2000)
    np.testing.assert_allclose(bootstrap.sets.cov(), covariance, rtol=0.12)
    assert (0.2 * errors > abs(bootstrap.to_frame()[ENDS] - exact_ends(1.96, estimate, covariance)).T).all(
        axis=None
    )


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["chi2", "nllh"])
def test_each_resample_is_fitted_with_its_own_counts(objective):
    result = linear_fit() if objective == "chi2" else fit(linear(objective="nllh"))
    bootstrap = quietly(jaxfit.bootstrap, result, "resample", replicates=40, seed=7)
    for number, row in enumerate(bootstrap.sets.to_numpy()):
        weights = np.sqrt(np.random.default_rng([7, number]).multinomial(16, [1 / 16] * 16)) / SD
        np.testing.assert_allclose(
            row, np.linalg.lstsq((DESIGN.T * weights).T, MEASURED * weights)[0], atol=1e-3
        )
    assert "40 replicates are too few for the ends of an interval." in bootstrap.warnings


@pytest.mark.slow
@pytest.mark.parametrize("analyse", [jaxfit.profile, jaxfit.fisher, jaxfit.bootstrap])
def test_where_only_a_product_matters_both_factors_have_infinite_intervals(analyse):
    outcome = quietly(analyse, product_fit())
    table = outcome.to_frame()
    assert np.isinf(table.loc[["a", "b"], ENDS]).all(axis=None)
    assert table.lower["c"] < 2 < table.upper["c"] < 1.2 * table.lower["c"]
    if analyse is jaxfit.profile:
        assert table.verdict.tolist() == ["not determined", "not determined", "determined"]
        assert table.note["a"].count("only the bounds of b") == 2
    else:
        assert any("do not determine a, b" in text for text in outcome.warnings)


def two_valleys(x):
    """Along x1, a level that is flat above 3.

    Along x0, optima at -2 (0) and at 2 (-1), with a wall between.
    """
    return (
        jnp.minimum(8 * (x[0] + 2) ** 2, 0.5 * (x[0] - 2) ** 2 + 6 * jnp.maximum(1 - x[0], 0) - 1)
        + jnp.minimum(x[1] - 3, 0) ** 2
    )


def tilted(x):
    """A shallow optimum at -1, within the threshold of the barrier that hides a deep one."""
    return (x[0] ** 2 - 1) ** 2 - 0.8 * x[0] + (x[1] - x[0]) ** 2 / 2


@pytest.mark.slow
def test_a_flat_side_has_no_end():
    result = jaxfit.minimize(two_valleys, [(0, 9), (0, 9)], "de")
    table = jaxfit.profile(result, value_is="nllh").to_frame()
    assert table.verdict.tolist() == ["determined", "bounded on one side"]
    assert table.upper["x1"] == math.inf
    assert table.lower["x1"] == pytest.approx(3 - 1.95996 / math.sqrt(2), abs=1e-3)


@pytest.mark.slow
def test_a_better_optimum_is_reported_and_the_intervals_are_centred_on_it(tmp_path):
    result = jaxfit.minimize(tilted, [(-4, 4)] * 2, "lbfgs", x0=[-1, -1], starts=1, out=tmp_path)
    best = optimize.minimize_scalar(lambda x: (x**2 - 1) ** 2 - 0.8 * x, (1, 1.1))
    assert result.fun > best.fun + 1
    with pytest.warns(UserWarning, match="better optimum"):
        profiles = jaxfit.profile(result, value_is="nllh")
    assert profiles.best_value == pytest.approx(best.fun, abs=1e-6)
    assert profiles.better_parameters == pytest.approx({"x0": best.x, "x1": best.x}, abs=1e-3)
    upper = optimize.brentq(lambda x: (x**2 - 1) ** 2 - 0.8 * x - best.fun - 1.92073, best.x, 4)
    assert profiles.to_frame().upper["x0"] == pytest.approx(upper, abs=1e-3)
    assert (tmp_path / "better.tsv").read_text().startswith("x0\tx1\n")


@pytest.mark.slow
def test_another_optimum_of_the_fit_adds_to_the_interval():
    result = jaxfit.minimize(two_valleys, [(-9, 9), (0, 9)], "lbfgs", starts=20)
    table = quietly(jaxfit.profile, result, ["x0"], value_is="nllh").to_frame()
    assert table.lower["x0"] == pytest.approx(-2 - math.sqrt(0.92073 / 8), abs=1e-3)


@pytest.mark.slow
def test_an_end_that_is_refuted_when_time_runs_out_is_unfinished(monkeypatch):
    run = Searches.run

    def late_after_the_first_walk(self, tasks, *stops):
        return run(self, tasks, *stops) and not stops

    monkeypatch.setattr(Searches, "run", late_after_the_first_walk)
    result = jaxfit.minimize(two_valleys, [(-9, 9), (0, 9)], "lbfgs", starts=20)
    table = quietly(jaxfit.profile, result, ["x0"], value_is="nllh").to_frame()
    assert np.isnan(table.lower["x0"]) and table.upper["x0"] > 2 and table.verdict["x0"] == "unfinished"


@pytest.mark.slow
@pytest.mark.parametrize(("distribution", "of_level"), [("normal", 2), ("laplace", 1)])
def test_the_information_of_a_noise_model(distribution, of_level):
    parameters = dict.fromkeys("abc", (-20, 20)) | {"s": jaxfit.LogUniform(1e-3, 10)}
    result = fit(
        linear(False, parameters, observables={"y": Observable(noise="s", distribution=distribution)})
    )
    level = result.best_parameters["s"]
    expected = [*level * np.sqrt(np.diag(least_squares(1.0)[1])), level / math.sqrt(of_level * len(TIMES))]
    np.testing.assert_allclose(quietly(jaxfit.fisher, result).to_frame().standard_error, expected, rtol=1e-5)


def test_a_time_limit_leaves_profiles_unfinished_and_says_so():
    profiles = quietly(jaxfit.profile, linear_fit(), max_time=1e-9)
    assert profiles.stop_reason == "max_time" and set(profiles.to_frame().verdict) == {"unfinished"}
    assert profiles.to_frame()[ENDS].isna().all(axis=None) and "not finished" in profiles.warnings[0]


def test_residuals_larger_than_the_stated_noise_give_a_warning():
    problem = linear_fit().origin.subject
    with pytest.warns(UserWarning, match="intervals are too narrow"):
        jaxfit.fisher(
            fit(
                with_definition(
                    problem,
                    problem.definition.with_measured_values(MEASURED + 5 * SD * (-1) ** np.arange(16)),
                )
            )
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: jaxfit.profile(run, ["d"]), "unknown free parameter 'd'"),
        (lambda run: jaxfit.profile(run, level=95), "level must be between 0 and 1"),
        (lambda run: jaxfit.bootstrap(run, "resampling"), "Did you mean 'resample'"),
        (lambda run: jaxfit.bootstrap(run, replicates=1), "replicates must be a whole number"),
        (lambda run: jaxfit.fisher(run, value_is="sos"), "unknown value_is"),
        (
            lambda run: jaxfit.fisher(run.best_parameters),
            "its result, its folder or its Problem, not as dict",
        ),
        (lambda run: jaxfit.fisher(pickle.loads(pickle.dumps(run))), "lost its problem"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call(linear_fit())


def test_an_outcome_can_be_pickled_without_its_model():
    fisher = jaxfit.fisher(linear_fit())
    copied = pickle.loads(pickle.dumps(fisher))
    assert copied.to_frame().equals(fisher.to_frame())
    with pytest.raises(InputError, match="lost its fit"):
        jaxfit.predict(copied)


@pytest.mark.slow
def test_a_bootstrap_refuses_a_prior():
    problem = product_fit().origin.subject
    known = jaxfit.Parameter(0.1, 10, prior=jaxfit.Prior("normal", 1, 0.2))
    result = fit(problem.replace(parameters={**problem.parameters, "b": known}))
    with pytest.raises(InputError, match=r"does not go with priors.*Use sample"):
        jaxfit.bootstrap(result, replicates=20)


@pytest.mark.slow
def test_a_narrow_start_distribution_does_not_make_a_parameter_undetermined():
    unbounded = jaxfit.Parameter(distribution=jaxfit.Uniform(0, 1))
    result = jaxfit.minimize(lambda x: ((x[0] - 1e4) / 300) ** 2, [unbounded], "lbfgs", starts=1, x0=[1e4])
    assert jaxfit.fisher(result, value_is="chi2").to_frame().standard_error["x0"] == pytest.approx(300)
