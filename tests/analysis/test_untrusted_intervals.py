"""An interval or a band is right or is not given, and an analysis that is stopped loses nothing."""

import importlib.util
import math
import signal
import sys
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from known_problems import signal_after
from scipy import stats

import jaxfit
from jaxfit import InputError
from jaxfit.analysis import bootstrap as bootstraps
from jaxfit.analysis.store import analysis_store
from jaxfit.api.opening import opened
from jaxfit.cli import main
from jaxfit.core.result import set_origin
from jaxfit.reporting import content, figures

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("untrusted_intervals"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
HAS_ARVIZ = pytest.mark.skipif(not importlib.util.find_spec("arviz"), reason="the extra 'sampling' is absent")
TIMES, MEASURED, SD = np.array([1.0, 2, 3, 4]), np.array([3.1, 3.8, 5.2, 5.9]), 0.2


@pytest.fixture(scope="module")
def line():
    """y = c + a t, which has no value where a is above 50."""
    model = jaxfit.ODE(lambda t, y, p: jnp.where(p["a"] > 50, jnp.nan, p["a"]) + 0 * y, initial={"y": "c"})
    return jaxfit.Problem(
        model, {"time": TIMES, "y": MEASURED, "y_SD": [SD] * 4}, {"a": (-9, 9), "c": (-9, 9)}
    )


@pytest.fixture(scope="module")
def result(line):
    return jaxfit.fit(line, "lm", starts=2)


@pytest.fixture
def stored(line, tmp_path):
    return jaxfit.fit(line, "lm", starts=2, out=tmp_path / "run")


def test_a_bootstrap_is_saved_on_sigterm_and_goes_on(stored, result, monkeypatch):
    whole = jaxfit.bootstrap(result, replicates=200)
    with signal_after(0.3, signal.SIGTERM), pytest.raises(SystemExit, match="143"):
        jaxfit.bootstrap(stored, replicates=200)
    stopped = analysis_store.stored(opened(stored), jaxfit.Bootstrap)
    assert stopped.stop_reason == "interrupted" and 30 < len(stopped.sets) < 200

    refitted, refit = [], bootstraps._refit
    monkeypatch.setattr(bootstraps, "_refit", lambda *args: refitted.extend(args[2]) or refit(*args))
    np.testing.assert_allclose(jaxfit.bootstrap(stored, replicates=200).sets, whole.sets, atol=1e-7)
    assert 0 < len(refitted) <= 200 - len(stopped.sets)


def test_few_replicates_do_not_make_an_interval_narrow(result):
    """The range of 4 replicates would hold 60% of all."""
    errors = jaxfit.fisher(result).to_frame().loc["a"]
    rows = [jaxfit.bootstrap(result, replicates=4, seed=seed).to_frame().loc["a"] for seed in range(30)]
    held = [
        np.diff(stats.norm.cdf([row.lower, row.upper], errors.best, errors.standard_error)) for row in rows
    ]
    assert np.mean(held) == pytest.approx(0.95, abs=0.05)
    with pytest.raises(InputError, match="4 parameter sets are too few"):
        jaxfit.predict(jaxfit.bootstrap(result, replicates=4))


def test_refits_that_fail_leave_no_interval(result, monkeypatch):
    refit = bootstraps._refit

    def failing(*args):
        rows = refit(*args)
        rows[rows[:, 3] > 1.1, 1] = math.inf
        return rows

    monkeypatch.setattr(bootstraps, "_refit", failing)
    bootstrap = jaxfit.bootstrap(result, replicates=200)
    assert bootstrap.to_frame().upper.isna().all()
    with pytest.raises(InputError, match=r"replicates have no value.*Use profile or sample"):
        jaxfit.predict(bootstrap)


def test_bands_allow_for_a_failed_simulation_and_refuse_many(result):
    slopes = np.linspace(0, 1, 200)
    with pytest.warns(UserWarning, match="1 of 200 simulations failed.*widened"):
        band = jaxfit.predict(result, {"a": [*slopes[:-1], 99], "c": [0] * 200}, times=[1])
    assert band.lower[0] <= np.quantile(slopes, 0.025) and band.upper[0] >= np.quantile(slopes, 0.975) - 1e-3
    for failing in (20, 200):
        with pytest.raises(InputError, match=f"{failing} of 200 simulations failed.*too narrow"):
            jaxfit.predict(result, {"a": [*slopes[failing:], *[99] * failing], "c": [0] * 200}, times=[1])


def test_the_band_of_profiles_reaches_as_far_as_the_confidence_region(result):
    """In the middle of the data, the points of the two profiles alone would give under half of it."""
    design, times = np.c_[TIMES, np.ones(4)] / SD, np.array([0.5, 2.5, 9])
    rows = np.c_[times, np.ones(3)]
    errors = np.sqrt(np.diag(rows @ np.linalg.inv(design.T @ design) @ rows.T))
    band = jaxfit.predict(jaxfit.profile(result), times=times)
    np.testing.assert_allclose((band.upper - band.lower) / 2, 1.96 * errors, rtol=0.005)


def test_bands_refuse_what_an_analysis_has_left_out(result):
    bootstrap = jaxfit.bootstrap(result, replicates=200)
    with pytest.raises(InputError, match=r"do not determine c\. Use sample"):
        jaxfit.predict(
            replace(bootstrap, details=replace(bootstrap.details, is_determined=np.array([True, False])))
        )
    with pytest.raises(InputError, match="priors have pulled"):
        jaxfit.predict(
            replace(bootstrap, warnings=["The priors pull"], warning_codes=["priors_in_bootstrap"])
        )
    with pytest.raises(InputError, match="missing or unfinished"):
        jaxfit.predict(jaxfit.profile(result, max_time=1e-9))


def test_standard_errors_need_an_optimum_off_the_bounds(line, result):
    astray = set_origin(replace(result, best_parameters=result.best_parameters | {"a": 1.3}), result.origin)
    for analyse in (jaxfit.fisher, jaxfit.bootstrap):
        with pytest.raises(InputError, match="has not reached one"):
            analyse(astray)
    table = jaxfit.fisher(jaxfit.fit(line, "lm", starts=2, bounds={"a": (-9, 0.9)})).to_frame()
    assert table.upper.isna().tolist() == [True, False]


def test_a_standard_error_that_the_profile_refutes_is_not_shown(result, monkeypatch, tmp_path):
    errors, profiles = jaxfit.fisher(result), jaxfit.profile(result)
    analyses = {
        jaxfit.Profiles: profiles,
        jaxfit.Fisher: replace(
            errors, details=replace(errors.details, errors=errors.details.errors * [8, 1])
        ),
    }
    table = content.parameter_table(opened(result), analyses)
    assert table.headings[3].text == "standard error (linear scale)"
    assert [row[3].text for row in table.rows] == ["see the profile", "0.24"]
    monkeypatch.setattr(figures, "sections", lambda *_: {})
    assert (
        "believe that" in jaxfit.report(result, *analyses.values(), file=tmp_path / "both.html").read_text()
    )
    without_profiles = jaxfit.report(result, errors, file=tmp_path / "errors.html").read_text()
    assert "linear about the best fit.</p>" in without_profiles


def test_a_report_is_written_on_sigterm_and_says_what_it_lacks(result, monkeypatch, tmp_path):
    def terminated(*_):
        signal.raise_signal(signal.SIGTERM)
        return iter(())

    monkeypatch.setattr(figures, "_data_pictures", terminated)
    with pytest.raises(SystemExit, match="143"):
        jaxfit.report(result, file=tmp_path / "page.html")
    assert "This report is incomplete" in (tmp_path / "page.html").read_text()


def test_an_annealing_is_saved_on_sigterm_and_goes_on(tmp_path):
    states = []

    def energy(state):
        states.append(state)
        if len(states) == 150:
            signal.raise_signal(signal.SIGTERM)
        return state**2

    def anneal(name):
        return jaxfit.anneal(
            energy, 9.0, lambda x, rng: x + rng.normal(), checkpoint=tmp_path / name, max_evals=400
        )

    with pytest.raises(SystemExit, match="143"):
        anneal("stopped.npz")
    resumed = anneal("stopped.npz")
    assert len(states) <= 403 and resumed.best_state == anneal("whole.npz").best_state


@pytest.mark.parametrize(
    ("analyse", "options", "message"),
    [
        (jaxfit.sample, {"chains": 10**9}, "ask for fewer chains"),
        (jaxfit.sample, {"chains": 10**400}, "ask for fewer chains"),
        (jaxfit.sample, {"draws": 10**10}, "ask for fewer chains or draws"),
        (jaxfit.sample, {"warmup": 10**30}, "warmup must be at most"),
        (
            jaxfit.sample,
            {"method": "pt", "settings": {"temperatures": 10**9}},
            "temperatures must be at most",
        ),
        (jaxfit.sample, {"settings": {"thin": 10**20}}, "thin must be at most"),
        (jaxfit.bootstrap, {"replicates": 10**10}, "ask for at most 1000000"),
        (jaxfit.predict, {"members": 10**10}, "members must be at most"),
    ],
)
def test_a_count_beyond_any_memory_is_refused(result, analyse, options, message):
    with pytest.raises(InputError, match=message):
        analyse(result, **options)


@pytest.fixture(scope="module")
def short_chains(result):
    return jaxfit.sample(result, chains=2, warmup=5, draws=20)


def test_chains_that_are_far_from_converged_give_no_interval(short_chains):
    assert short_chains.to_frame()[["lower", "upper"]].isna().all(axis=None)
    with pytest.raises(InputError, match=r"no interval for a, c.*more draws"):
        jaxfit.predict(short_chains)


@HAS_ARVIZ
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_divergences_and_the_likelihood_of_each_measurement(short_chains):
    exported, draws = short_chains.to_arviz(), short_chains.draws
    expected = stats.norm.logpdf(MEASURED, np.outer(draws.a, TIMES) + draws.c.to_numpy()[:, None], SD)
    np.testing.assert_allclose(exported.log_likelihood["measurements"], expected.reshape(2, 20, 4), atol=1e-6)
    np.testing.assert_array_equal(exported.sample_stats["diverging"], np.zeros((2, 20), bool))


@HAS_ARVIZ
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_file_for_arviz_that_cannot_be_written_is_refused_before_sampling(
    stored, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(jaxfit, "sample", lambda *_, **__: pytest.fail("it has sampled"), raising=False)
    assert main(["sample", stored.origin.folder, "--arviz", str(tmp_path / "absent" / "draws.nc")]) == 2
    assert "it cannot be written" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "arviz", None)
    assert main(["sample", stored.origin.folder, "--arviz", str(tmp_path / "draws.nc")]) == 2
    assert "pip install '.[sampling]'" in capsys.readouterr().err
