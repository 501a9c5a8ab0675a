"""Each sampler against posteriors that are known. Errors are judged by the effective sample size."""

import copy
import functools
import importlib.util
import math
import shutil
import signal

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known_problems import BOX, fit, least_squares, linear, linear_fit, quietly
from scipy import stats
from scipy.signal import lfilter

import jaxfit
from jaxfit import InputError, Parameter, Prior
from jaxfit.analysis.sampling.chains import MarkovChains
from jaxfit.analysis.sampling.diagnostics import diagnose, effective_size
from jaxfit.core.result import set_origin
from jaxfit.runtime.store.archive import Format, read_archive

pytestmark = pytest.mark.xdist_group("sampling")
SLOW = pytest.mark.slow
HAS_EXTRA = pytest.mark.skipif(
    not importlib.util.find_spec("blackjax"), reason="the extra 'sampling' is absent"
)
COVARIANCE = np.array([[4.0, 0.9], [0.9, 0.25]])
KNOWN = {
    "x0": ((-50, 50), stats.norm(1, 2)),
    "x1": ((-10, 10), stats.norm(-2, 0.5)),
    # Its mass lies at the bound.
    "x2": ((0, 30), stats.expon(scale=0.2)),
    # Its prior is on linear scale, and without the Jacobian it would be a gamma of shape 2.
    "x3": (Parameter(1e-6, 1e3, scale="log", prior=Prior("gamma", 3, 2)), stats.gamma(3, scale=0.4)),
    # It has no effect, so these two keep their priors.
    "x4": (jaxfit.LogUniform(1e-2, 1e2), stats.loguniform(1e-2, 1e2)),
    "x5": (jaxfit.Normal(3, 2), stats.norm(3, 2)),
}


def nllh(x):
    d = x[:2] - jnp.array([1.0, -2.0])
    return d @ np.linalg.inv(COVARIANCE) @ d / 2 + 5 * x[2] + 2 * x[3]


@functools.cache
def known_fit():
    return jaxfit.minimize(nllh, [spec for spec, _ in KNOWN.values()], "de")


def assert_follows(values, distribution):
    """Of [chain, draw]: the shares below some quantiles, within 4.5 Monte Carlo errors."""
    for share in (0.025, 0.25, 0.5, 0.75, 0.975):
        below = 1.0 * (values < distribution.ppf(share))
        size = effective_size(below)
        assert size > 1000
        assert below.mean() == pytest.approx(share, abs=4.5 * math.sqrt(share * (1 - share) / size))


def by_chain(samples, name):
    return samples.draws[name].unstack().to_numpy()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("am", {"draws": 2000}),
        pytest.param("mh", {"draws": 2000, "settings": {"thin": 40}}, marks=SLOW),
        pytest.param("mh", {"draws": 2000, "settings": {"thin": 200, "step_size": 0.7}}, marks=SLOW),
        pytest.param("pt", {"draws": 2000}, marks=SLOW),
        pytest.param("nuts", {"draws": 1000}, marks=[SLOW, HAS_EXTRA]),
    ],
)
def test_it_recovers_a_known_posterior(method, options, request):
    result = known_fit()
    if method == "mh":  # its chains are by far the longest
        request.getfixturevalue("optimised")
    samples = quietly(jaxfit.sample, result, method, value_is="nllh", **options)
    for name, (_, distribution) in KNOWN.items():
        assert_follows(by_chain(samples, name), distribution)
    assert_follows(
        by_chain(samples, "x0") - 3.6 * by_chain(samples, "x1"), stats.norm(8.2, math.sqrt(4 - 3.6 * 0.9))
    )
    assert samples.converged and samples.to_frame().prior.tolist()[3:] == [
        "gamma(3, 2)",
        "log-uniform",
        "normal(3, 2)",
    ]


def two_modes(x):
    wide, narrow = (jnp.sum(((x - at) / sd) ** 2) / 2 + 2 * np.log(sd) for at, sd in ((-5, 0.6), (5, 0.3)))
    return -jnp.logaddexp(np.log(0.7) - wide, np.log(0.3) - narrow)


@SLOW
def test_tempering_weighs_two_modes_and_keeps_no_hot_draw():
    result = jaxfit.minimize(two_modes, [(-10, 10)] * 2, "lbfgs", x0=[4, 4], starts=1)
    samples = jaxfit.sample(result, "pt", value_is="nllh", draws=4000)
    x = by_chain(samples, "x0")
    assert (x > 0).mean() == pytest.approx(0.3, abs=4.5 * math.sqrt(0.21 / effective_size(1.0 * (x > 0))))
    assert effective_size(1.0 * (x > 0)) > 1000 and samples.converged
    assert (x[x > 0].std(), x[x < 0].std()) == pytest.approx((0.3, 0.6), rel=0.04)


@SLOW
def test_chains_in_separate_modes_have_not_converged():
    result = jaxfit.minimize(two_modes, [(-10, 10)] * 2, "lbfgs", starts=12)
    with pytest.warns(UserWarning, match="have not converged.*x0, x1"):
        samples = jaxfit.sample(result, "mh", value_is="nllh", draws=500)
    assert not samples.converged and samples.to_frame().r_hat.min() > 1.2


@pytest.mark.slow
def test_chi2_is_twice_the_negative_log_likelihood():
    samples, (estimate, covariance, _) = jaxfit.sample(linear_fit()), least_squares()
    assert samples.converged and samples.warnings == [] and samples.stop_reason == "finished"
    for name, mean, variance in zip("abc", estimate, np.diag(covariance), strict=True):
        assert_follows(by_chain(samples, name), stats.norm(mean, math.sqrt(variance)))


@SLOW
@pytest.mark.parametrize(
    ("objective", "method"),
    [("posterior", "pt"), ("chi_sq", "am"), pytest.param("nllh", "nuts", marks=HAS_EXTRA)],
)
def test_a_prior_counts_once_whatever_the_objective(objective, method):
    parameters = BOX | {"b": Parameter(-20, 20, prior=Prior("normal", 0, 0.1))}
    samples = jaxfit.sample(fit(linear(parameters=parameters, objective=objective)), method, draws=600)
    estimate, covariance, _ = least_squares()
    variance = 1 / (1 / covariance[1, 1] + 100)
    assert_follows(
        by_chain(samples, "b"), stats.norm(variance * estimate[1] / covariance[1, 1], math.sqrt(variance))
    )


@pytest.fixture
def stored_fit(tmp_path):
    return fit(linear_fit().origin.subject, out=tmp_path)


def stored_arrays(folder):
    (path,) = folder.glob("samples-*.npz")
    return read_archive(path, Format("jaxfit samples", 2)).arrays


def test_stopped_chains_continue_exactly_and_do_not_adapt_again(
    stored_fit, tmp_path, tmp_path_factory, monkeypatch
):
    # Sampling tries the fit's other good sets, and a second fit may have kept others.
    twin = shutil.copytree(tmp_path, tmp_path_factory.mktemp("twin") / "run")
    whole = quietly(jaxfit.sample, jaxfit.load(twin, stored_fit.origin.subject), draws=60)
    advance = MarkovChains.advance

    def interrupted(chains, most):
        if chains.state.draws > 90:
            signal.raise_signal(signal.SIGINT)
        return advance(chains, min(most, 7))

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="stopped in their warm-up"):
        patch.setattr(MarkovChains, "advance", interrupted)
        assert jaxfit.sample(stored_fit, draws=60).stop_reason == "interrupted"
    quietly(jaxfit.sample, stored_fit, draws=5)
    early = stored_arrays(tmp_path)
    resumed = quietly(jaxfit.sample, stored_fit, draws=60)
    assert resumed.draws.equals(whole.draws) and resumed.evaluations == whole.evaluations
    for name in ("state/moves/roots", "state/moves/log_scales"):
        np.testing.assert_array_equal(stored_arrays(tmp_path)[name], early[name])
    assert not quietly(jaxfit.sample, stored_fit, draws=60, seed=1).draws.equals(whole.draws)
    assert len(list(tmp_path.glob("samples-am-*.npz"))) == 2


@SLOW
def test_chains_of_another_posterior_do_not_go_on(stored_fit, tmp_path):
    quietly(jaxfit.sample, stored_fit, draws=10)
    other = linear(parameters=BOX | {"b": Parameter(-20, 20, prior=Prior("normal", 0, 1))}, objective="chi2")
    with pytest.raises(InputError, match="another posterior"):
        jaxfit.sample(jaxfit.load(tmp_path, other))


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (lambda: linear(sd=False), "without the noise level of y"),
        (lambda: linear(objective="sos"), "sos is none"),
        (lambda: linear(objective="rmsd"), "rmsd is none"),
    ],
)
def test_without_a_likelihood_it_says_what_noise_model_it_needs(problem, cause):
    result = copy.copy(linear_fit())
    with pytest.raises(InputError, match=f"{cause}.*_SD.*Observable\\(noise="):
        jaxfit.sample(set_origin(result, linear_fit().origin._replace(subject=problem())))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hmc"}, "unknown sampler"),
        ({"settings": {"step_size": 1}}, "am: unknown setting 'step_size'"),
        ({"method": "pt", "settings": {"betas": [0.5, 0.1]}}, "betas must list 1"),
        ({"chains": 0}, "chains must be a whole number"),
        ({}, "your own function. If its value is a negative log-likelihood"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        jaxfit.sample(known_fit(), **options)


def autoregressive(correlation, seed, shape=(8, 4000)):
    return lfilter([1], [1, -correlation], np.random.default_rng(seed).standard_normal(shape))


@given(st.floats(0, 0.9), st.integers(0, 99))
def test_the_effective_size_of_an_autoregressive_chain(correlation, seed):
    convergence = diagnose(autoregressive(correlation, seed)[..., None])
    assert convergence.ess[0] == pytest.approx(32000 * (1 - correlation) / (1 + correlation), rel=0.2)
    assert convergence.r_hat[0] < 1.01


@SLOW
@HAS_EXTRA
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_the_draws_and_agrees_with_our_diagnostics():
    import arviz

    samples = quietly(jaxfit.sample, known_fit(), value_is="nllh", draws=150, settings={"thin": 2})
    exported, table = samples.to_arviz(), samples.to_frame()
    np.testing.assert_array_equal(exported.posterior["x3"], by_chain(samples, "x3"))
    for name in ("x0", "x1", "x2", "x5"):
        assert table.r_hat[name] == pytest.approx(float(arviz.rhat(exported)[name]), rel=1e-9)
        assert table.ess[name] == pytest.approx(float(arviz.ess(exported)[name]), rel=0.03)
        assert table.ess_tail[name] == pytest.approx(
            float(arviz.ess(exported, method="tail")[name]), rel=0.03
        )


@SLOW
def test_chains_begin_in_a_corner_of_a_bound_and_a_constraint():
    result = jaxfit.minimize(
        lambda x: 3 * (x[1] - x[0]), [(0, 2)] * 2, "de", subject_to=lambda x: x.sum() - 1
    )
    draws = quietly(jaxfit.sample, result, value_is="nllh", draws=1000).draws
    a, b = np.random.default_rng(0).random((2, 10**6))
    weights = (a + b <= 1) * np.exp(3 * (a - b))
    assert draws.sum(axis=1).max() <= 1
    np.testing.assert_allclose(draws.mean(), [np.average(x, weights=weights) for x in (a, b)], atol=0.015)


def test_chains_begin_anew_once_the_fit_has_continued(tmp_path):
    problem = linear_fit().origin.subject
    for budget in (300, 3000):
        result = jaxfit.fit(problem, "lm", starts=4, max_evals=budget // 10, out=tmp_path, resume=True)
        quietly(jaxfit.sample, result, draws=5, warmup=5)
    assert len(list(tmp_path.glob("samples-*.npz"))) == 2
