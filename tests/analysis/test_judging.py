"""Predictions, comparisons, validation, sensitivities and synthetic data."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from known_problems import DESIGN, MEASURED, SD, TIMES, fit, least_squares, linear, linear_fit, quietly
from scipy import stats

import jaxfit
from jaxfit import InputError, Observable
from jaxfit.analysis.concerns import concerns_about
from jaxfit.api.opening import opened

pytestmark = pytest.mark.xdist_group("intervals")
DOSES = {"low": 1.0, "mid": 2.0, "high": 4.0}
UPTAKE = jaxfit.ODE(lambda t, y, p: p["v"] * p["dose"] - p["k"] * y, initial={"y": 0.0})


def uptake(dose, times=TIMES, v=2.0, k=0.5):
    return v * dose / k * (1 - np.exp(-k * np.asarray(times)))


@functools.cache
def held_out_fit():
    """The data are exact, but for the high dose, which is 10% too low."""
    y = np.concatenate([uptake(dose) * (0.9 if name == "high" else 1) for name, dose in DOSES.items()])
    data = {"condition": np.repeat(list(DOSES), 16), "time": np.tile(TIMES, 3), "y": y, "y_SD": [0.1] * 48}
    conditions = {name: {"dose": dose} for name, dose in DOSES.items()}
    return fit(
        jaxfit.Problem(UPTAKE, data, {"v": (0.1, 9), "k": (0.1, 9)}, conditions=conditions, hold_out=["high"])
    )


@pytest.mark.parametrize(
    "analyse",
    [
        jaxfit.fisher,
        jaxfit.profile,
        *(pytest.param(call, marks=pytest.mark.slow) for call in (jaxfit.bootstrap, jaxfit.sample)),
    ],
)
def test_the_band_of_a_linear_model(analyse):
    bands = jaxfit.predict(analyse(linear_fit()), times=[0, 6], members=2000)
    (estimate, covariance, _), rows = least_squares(), np.array([[0, 0, 1], [6, 18, 1]])
    errors = np.sqrt(np.diag(rows @ covariance @ rows.T))
    assert bands[["variable", "time"]].to_numpy().tolist() == [["y", 0], ["y", 6]]
    for column, side in (("lower", -1.96), ("median", 0), ("upper", 1.96)):
        assert (abs(bands[column] - rows @ estimate - side * errors) < 0.3 * errors).all()


@pytest.mark.slow
def test_conditions_that_are_held_out_do_not_count_and_are_judged():
    result = held_out_fit()
    assert result.best_parameters == pytest.approx({"v": 2, "k": 0.5}, rel=1e-6)
    table = jaxfit.validate(result)
    assert table.held_out.to_dict() == {"low": False, "mid": False, "high": True}
    np.testing.assert_allclose(table.chi2, [0, 0, np.sum(uptake(4) ** 2)], rtol=1e-5, atol=1e-8)
    with pytest.raises(InputError, match=r"hold_out: unknown condition 'hihg'.*'high'"):
        result.origin.subject.replace(hold_out="hihg")


@pytest.mark.slow
def test_a_new_dose_and_a_knock_out():
    sets = {"v": [1.0, 2.0, 3.0]}
    bands = jaxfit.predict(held_out_fit(), sets, changes={"dose": 10}, condition="low", times=[3], level=0.5)
    np.testing.assert_allclose(
        bands[["lower", "median", "upper"]], [[uptake(10, 3, v) for v in (1.5, 2, 2.5)]], rtol=1e-6
    )
    bands = jaxfit.predict(held_out_fit(), sets, changes={"k": 0, "y": 1}, times=[3])
    assert dict(zip(bands.condition, bands["median"], strict=True)) == pytest.approx(
        {name: 1 + 6 * dose for name, dose in DOSES.items()}
    )
    with pytest.raises(InputError, match="unknown name 'doze'"):
        jaxfit.predict(held_out_fit(), sets, changes={"doze": 1})


@pytest.mark.slow
@pytest.mark.parametrize("from_file", [False, True])
def test_a_knock_out_lasts_through_a_preequilibration_and_a_dose_does_not(from_file, tmp_path):
    data, parameters = {"condition": ["on"], "time": [1], "y": [5.0]}, {"v": 2.0, "k": 0.5}
    if from_file:
        (tmp_path / "model.ant").write_text(
            "species y = 0; v = 2; k = 0.5; dose = 1; -> y; v * dose; y -> ; k * y"
        )
        table = {"condition": ["rest", "on"], "dose": [1, 3], "preequilibrate": ["", "rest"]}
        problem = jaxfit.read_problem(
            tmp_path / "model.ant", data, parameters, conditions=pd.DataFrame(table)
        )
    else:
        conditions = {"rest": {"dose": 1}, "on": {"dose": 3}}
        problem = jaxfit.Problem(
            UPTAKE, data, parameters, conditions=conditions, preequilibrate={"on": "rest"}
        )
    bands = jaxfit.predict(
        problem, {}, changes={"dose": 5, "k": 1}, condition="on", times=[0, 1], variables=["y"]
    )
    np.testing.assert_allclose(bands["median"], [2, 10 - 8 / math.e], rtol=1e-6)


def test_sensitivities_are_the_rise_of_the_value_for_a_change_of_a_tenth():
    rises, (estimate, covariance, _) = jaxfit.sensitivities(linear_fit()), least_squares()
    expected = np.diag(np.linalg.inv(covariance)) * (0.1 * estimate) ** 2
    np.testing.assert_allclose(rises[["down", "up"]], np.c_[expected, expected], rtol=1e-4)


@pytest.mark.slow
def test_models_are_ranked_by_their_likelihood_and_their_size():
    line = fit(linear_fit().origin.subject, fix={"b": 0})
    table = jaxfit.compare({"line": line, "parabola": linear_fit()})
    for name, columns in (("line", [0, 2]), ("parabola", [0, 1, 2])):
        nllh = -stats.norm.logpdf(MEASURED, DESIGN[:, columns] @ least_squares(columns=columns)[0], SD).sum()
        expected = [nllh, 2 * nllh + 2 * len(columns), 2 * nllh + math.log(16) * len(columns)]
        np.testing.assert_allclose(table.loc[name, ["nllh", "aic", "bic"]], expected, rtol=1e-7)
    assert table.aic.is_monotonic_increasing and table.weight.iloc[1] / table.weight.iloc[0] == pytest.approx(
        math.exp(-table.delta_aic.iloc[1] / 2)
    )
    with pytest.raises(InputError, match="0 and 1 were fitted to different measurements"):
        jaxfit.compare([linear_fit(), fit(jaxfit.synthetic(linear_fit()))])


@pytest.mark.slow
def test_a_noise_level_from_the_residuals_ranks_as_one_that_is_fitted():
    parameters = dict.fromkeys("abc", (-20, 20)) | {"s": jaxfit.LogUniform(1e-3, 10)}
    table = jaxfit.compare(
        [linear_fit(sd=False), fit(linear(False, parameters, observables={"y": Observable(noise="s")}))]
    )
    assert table.parameters.tolist() == [4, 4] and table.delta_aic.max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observable", "expected"),
    [
        (Observable(noise=0.5), stats.norm(6, 0.5)),
        (Observable(noise="0.1 * y", distribution="laplace"), stats.laplace(6, 0.6)),
        (Observable(noise=0.2, transform="log10"), stats.lognorm(0.2 * math.log(10), scale=6)),
        (Observable(noise=3, distribution="negative_binomial"), stats.nbinom(3, 1 / 3)),
    ],
)
def test_synthetic_data_have_the_problems_own_noise(observable, expected):
    problem = jaxfit.Problem(
        UPTAKE,
        {"time": [3.0] * 2000, "y": [1.0] * 2000},
        {"v": 1, "k": 0, "dose": 1},
        observables={"y": observable},
    )
    values = jaxfit.synthetic(problem, {"dose": 2}).measurements.measurement.to_numpy()
    places = expected.ppf([0.1, 0.3, 0.5, 0.7, 0.9])
    np.testing.assert_allclose((values[:, None] <= places).mean(axis=0), expected.cdf(places), atol=0.04)


def test_synthetic_data_are_labelled_and_survive_copying_the_problem():
    problem, truth = linear_fit().origin.subject, {"a": 1, "b": 2, "c": 3}
    synthetic = jaxfit.synthetic(problem, truth, seed=1)
    table = synthetic.measurements
    chi2 = np.sum(((DESIGN @ [1, 2, 3] - table.measurement) / SD) ** 2)
    assert 5 < chi2 < 35 and "synthetic" in synthetic.replace().note and not problem.note
    for copy in (synthetic, synthetic.replace(fix={"a": 1}), problem.replace(data=table)):
        assert copy.evaluate(truth).value == pytest.approx(chi2, rel=1e-6)
    assert table.equals(jaxfit.synthetic(problem, truth, seed=1).measurements)
    np.testing.assert_array_equal(problem.measurements.measurement, MEASURED)


@pytest.mark.slow
def test_synthetic_data_for_a_problem_that_has_none():
    bare = jaxfit.Problem(
        UPTAKE, parameters={"v": 2, "k": 0.5}, conditions={"a": {"dose": 1}, "b": {"dose": 2}}
    )
    table = jaxfit.synthetic(bare, times=[1, 2], noise=0).measurements
    np.testing.assert_allclose(table.measurement, [*uptake(1, [1, 2]), *uptake(2, [1, 2])], rtol=1e-7)
    assert jaxfit.synthetic(bare, times=[1, 2], noise=0.3).measurements.sd.tolist() == pytest.approx(
        [0.3] * 4
    )
    for options, message in (({}, "give the times"), ({"times": [1]}, "states no noise level")):
        with pytest.raises(InputError, match=message):
            jaxfit.synthetic(bare, **options)


@pytest.mark.slow
def test_joint_problems_are_analysed_as_their_data_together():
    halves = {
        name: jaxfit.Problem(
            linear().model,
            {"time": TIMES[rows], "y": MEASURED[rows], "y_SD": SD[rows]},
            dict.fromkeys("abc", (-20, 20)),
        )
        for name, rows in (("early", slice(9)), ("late", slice(9, None)))
    }
    joint = fit(jaxfit.Joint(halves))
    for analyse in (jaxfit.bootstrap, jaxfit.fisher):
        tables = (quietly(analyse, run).to_frame() for run in (joint, linear_fit()))
        np.testing.assert_allclose(*tables, atol=1e-3)
    values = (jaxfit.synthetic(run).evaluate(joint).value for run in (joint, linear_fit()))
    assert next(values) == pytest.approx(next(values), rel=1e-4)
    with pytest.raises(jaxfit.InputError, match="one model"):
        jaxfit.synthetic(jaxfit.Joint({"early": halves["early"]}), noise=0.1)


@pytest.mark.slow
def test_a_knock_out_reaches_the_conditions_that_name_the_parameter():
    problem = jaxfit.Problem(
        UPTAKE, parameters={"v": 2, "rate": 0.5}, conditions={"a": {"k": "rate", "dose": 1}}
    )
    assert jaxfit.predict(problem, {}, changes={"rate": 0}, times=[3])["median"][0] == pytest.approx(6)


@pytest.mark.slow
def test_synthetic_data_are_censored_anew_and_take_a_given_noise_whatever_the_objective():
    data, parameters = {"time": [1, 9], "y": ["<5", "<5"], "y_SD": [0.1] * 2}, {"v": 1, "k": 0, "dose": 1}
    table = jaxfit.synthetic(jaxfit.Problem(UPTAKE, data, parameters), noise=0).measurements
    np.testing.assert_allclose(table[["measurement", "lod"]], [[5, 5], [9, np.nan]])
    problem = jaxfit.Problem(UPTAKE, {"time": [1] * 500, "y": [1] * 500}, parameters, objective="sos")
    assert jaxfit.synthetic(problem, noise=0.2).measurements.measurement.std() == pytest.approx(0.2, rel=0.1)


def test_hold_out_is_refused_with_a_residual_function_of_the_user():
    data = {"condition": ["a", "b"], "time": [1, 1], "y": [1, 2]}
    with pytest.raises(InputError, match="hold_out cannot hide"):
        jaxfit.Problem(
            UPTAKE,
            data,
            {"v": 1, "k": 0, "dose": 1},
            conditions={"a": {}, "b": {}},
            hold_out="b",
            residuals=lambda run, p: run.predicted,
        )


@pytest.mark.slow
def test_a_model_that_is_right_is_seldom_said_to_predict_poorly():
    alarms = [
        any("predicted poorly" in concern.title for concern in concerns_about(opened(run)))
        for run in [held_out_fit(), *(fit(jaxfit.synthetic(held_out_fit(), seed=seed)) for seed in range(20))]
    ]
    assert alarms[0] and sum(alarms[1:]) <= 2
