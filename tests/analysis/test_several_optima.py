"""Distinct optima: they are told from one valley, and no interval hides them."""

import json
import math
import re
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from known_problems import signal_after
from scipy import optimize

import jaxfit
from jaxfit import InputError, LogUniform
from jaxfit.analysis.store import analysis_store
from jaxfit.api.opening import opened
from jaxfit.cli import analyses
from jaxfit.core.result import set_origin, with_details
from jaxfit.reporting import figures

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("several_optima"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
THRESHOLD = 3.841459


@pytest.fixture(scope="module")
def theophylline(shared):
    return pd.read_csv(shared / "populations" / "theophylline.csv")


@pytest.fixture(scope="module")
def absorption(theophylline, tmp_path_factory):
    """Absorption and elimination can change places, so there are two optima of one value."""
    model = jaxfit.ODE(
        lambda t, y, p: [-p["ka"] * y[0], p["ka"] * y[0] - p["CL"] / p["V"] * y[1]],
        initial={"gut": 0.0, "central": 0.0},
    )
    data = theophylline.rename(columns={"Subject": "condition", "Time": "time"})[
        ["condition", "time", "conc"]
    ]
    bounds = {"ka": (0.01, 20), "CL": (0.005, 0.5), "V": (0.005, 5), "sd": (0.01, 10)}
    problem = jaxfit.Problem(
        model,
        data,
        {name: LogUniform(*ends) for name, ends in bounds.items()},
        conditions={
            str(name): {"gut": dose} for name, dose in theophylline.groupby("Subject").Dose.first().items()
        },
        observables={"conc": jaxfit.Observable("central/V", noise="sd")},
    )
    return jaxfit.fit(problem, out=tmp_path_factory.mktemp("absorption"))


@pytest.fixture(scope="module")
def profiles(absorption):
    return jaxfit.profile(absorption)


@pytest.fixture(scope="module")
def rise_at(theophylline):
    """The profile of ka, from the model's solution. The volume and the noise level have closed forms."""
    time, dose, measured = (theophylline[name].to_numpy() for name in ("Time", "Dose", "conc"))

    def squares(ka, ke):
        course = dose * (np.exp(-ke * time) - np.exp(-ka * time)) / (ka - ke)
        return measured @ measured - (course @ measured) ** 2 / (course @ course)

    def least(ka):
        return optimize.minimize_scalar(
            lambda ke: squares(ka, ke), bounds=(0.01, 5), options={"xatol": 1e-9}
        ).fun

    best = optimize.minimize_scalar(least, bounds=(1, 2)).fun
    return lambda ka: len(time) * math.log(least(ka) / best)


def test_the_interval_is_a_union_and_the_ridge_is_computed(profiles, rise_at):
    brackets = [(0.03, 0.08), (0.08, 0.3), (0.3, 1.49), (1.49, 3)]
    ends = [optimize.brentq(lambda ka: rise_at(ka) - THRESHOLD, *bracket) for bracket in brackets]
    np.testing.assert_allclose(np.ravel(profiles.intervals["ka"]), ends, rtol=1e-3)
    assert profiles.to_frame().verdict.tolist() == ["ambiguous", "determined", "ambiguous", "determined"]

    curve = profiles.curves.loc["ka"]
    np.testing.assert_allclose(curve.index, [rise_at(ka) for ka in curve.ka], atol=2e-3)
    assert rise_at(0.35) == pytest.approx(70.7, abs=0.05)
    assert np.interp(0.35, curve.ka, curve.index) == pytest.approx(70.7, abs=0.3)
    assert len(jaxfit.plot.profiles(profiles, parameters=["ka"], figure=figures.Figure())[0].patches) == 2


def test_both_optima_are_listed_and_stored(absorption, profiles):
    for table in (
        jaxfit.optima(absorption),
        analysis_store.stored(opened(absorption), jaxfit.Profiles).optima,
    ):
        assert sorted(table.ka) == pytest.approx([0.0801, 1.4907], rel=1e-3)
        _, rise, ridge = table.index[1]
        assert rise == pytest.approx(0, abs=1e-4) and ridge == pytest.approx(71.25, abs=0.05)
    printed = json.loads(json.dumps(analyses._as_json(profiles)))
    assert [len(row["intervals"]) for row in printed["parameters"]] == [2, 1, 2, 1]
    assert [optimum["parameters"]["CL"] for optimum in printed["optima"]] == pytest.approx(
        [0.03884] * 2, rel=1e-3
    )


def test_an_optimum_that_the_fit_has_not_met_is_found(absorption):
    alone = set_origin(
        with_details(absorption, starts=(), best_sets=()), absorption.origin._replace(folder=None)
    )
    assert len(jaxfit.optima(alone)) == 2 and len(jaxfit.profile(alone, ["V"]).intervals["V"]) == 2


def test_analyses_about_one_optimum_give_no_interval_for_what_differs(absorption):
    errors = jaxfit.fisher(absorption)
    assert errors.to_frame().lower.isna().tolist() == [True, False, True, False]
    with pytest.raises(InputError, match=r"no interval for ka, V.*2 distinct optima"):
        jaxfit.predict(errors)
    with pytest.raises(InputError, match=r"only one optimum.*Use profile"):
        jaxfit.bootstrap(absorption)


def test_the_report_begins_with_the_optima(absorption, profiles, monkeypatch, tmp_path):
    monkeypatch.setattr(figures, "sections", lambda *_: {})
    without_folder = set_origin(replace(absorption), absorption.origin._replace(folder=None))
    for run in (without_folder, absorption):
        page = jaxfit.report(run, file=tmp_path / f"{id(run)}.html").read_text()
        top = page[page.index("one of several optima") : page.index("What should worry you")]
        assert ">1.4907<" in top and ">0.080119<" in top and ">71.2<" in top
        assert re.findall("<strong>(.*?)</strong>", page)[0] == "There are several optima."
        assert "11 of 11 measurements of conc in the condition 1 lie above the fit" in page
        assert "posterior" not in page and "negative log-likelihood" in page
    assert "0.0645 to 0.0986 or 1.2 to 1.86" in page and page.count("see the profile") == 2


def test_profiles_are_saved_on_sigterm_and_go_on(absorption, profiles, tmp_path):
    run = jaxfit.load(shutil.copytree(absorption.origin.folder, tmp_path / "run"), absorption.origin.subject)
    for path in Path(run.origin.folder).glob("profiles-*"):
        path.unlink()
    with signal_after(0.5, signal.SIGTERM), pytest.raises(SystemExit, match="143"):
        jaxfit.profile(run)
    stopped = analysis_store.stored(opened(run), jaxfit.Profiles)
    assert stopped.stop_reason == "interrupted" and stopped.to_frame().verdict["ka"] == "unfinished"

    resumed = jaxfit.profile(run)
    assert resumed.evaluations - stopped.evaluations < 0.7 * profiles.evaluations and len(resumed.optima) == 2
    for name, pieces in profiles.intervals.items():
        np.testing.assert_allclose(resumed.intervals[name], pieces, rtol=1e-3)


def shapes(x):
    """By x2: a curved valley, two valleys with a low ridge, and two of which one is clearly worse."""
    curved = 5000 * (x[0] * x[1] - 1) ** 2
    wells = ((x[0] - 3) ** 2 - 1) ** 2 + 50 * (x[1] - 2) ** 2
    return jnp.select([x[2] == 0, x[2] == 1], [curved, wells], 20 * wells + 5 * x[0])


@pytest.mark.parametrize(("shape", "optima", "pieces"), [(0, 1, 1), (1, 2, 1), (2, 1, 1)])
def test_only_a_ridge_between_nearly_equal_values_makes_two_optima(shape, optima, pieces):
    result = jaxfit.minimize(shapes, [(0.1, 10), (0.1, 10), shape], "lbfgs", starts=16)
    profiles = jaxfit.profile(result, value_is="nllh")
    assert (len(profiles.optima), len(profiles.intervals["x0"])) == (optima, pieces)
    if shape == 1:
        reach = math.sqrt(1 + math.sqrt(THRESHOLD / 2))
        assert profiles.intervals["x0"][0] == pytest.approx((3 - reach, 3 + reach), abs=1e-3)
        assert profiles.optima.index[1][2] == pytest.approx(2, abs=1e-3)


def test_an_analysis_refuses_an_integer_that_the_data_do_not_determine():
    def cost(x):
        return 2 * (x[0] * x[1] - 6) ** 2 + x[2] * (x[1] - 3) ** 2

    def fitted(firmness):
        bounds = [(0.1, 9), jaxfit.Parameter(1, 5, integer=True), firmness]
        return jaxfit.minimize(cost, bounds, "de", max_evals=3000)

    with pytest.raises(InputError, match=r"do not tell x1 = 3 from x1 = 2.*Fix x1"):
        jaxfit.fisher(fitted(0.5), value_is="nllh")
    assert jaxfit.fisher(fitted(5), value_is="nllh").to_frame().standard_error["x0"] == pytest.approx(1 / 6)


def test_a_low_ridge_counts_between_optima_whose_intervals_would_exclude_each_other():
    # -2 log L rises by 0.4 at x = 0. The optima at -1 and 1 are 2.5 standard errors of 0.79 apart.
    result = jaxfit.minimize(lambda x: 0.2 * (x[0] ** 2 - 1) ** 2, [(-3, 3)], "lbfgs", starts=8)
    optima = jaxfit.optima(result, value_is="nllh")
    assert sorted(optima["x0"]) == pytest.approx([-1, 1], abs=1e-3)
    assert optima.index.get_level_values("ridge")[1] == pytest.approx(0.4, abs=0.01)
    assert jaxfit.fisher(result, value_is="nllh").to_frame()[["lower", "upper"]].isna().all(axis=None)
