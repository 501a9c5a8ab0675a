"""No fit rests on a noise level or a prior that nobody gave."""

import numpy as np
import pytest
from scipy import stats

import jaxfit
from jaxfit import InputError, Observable, Parameter, Prior

DECAY = jaxfit.ODE(lambda t, y, p: -p["k"] * y, initial={"A": 20.0, "B": 20.0})
TIMES, VALUES = np.array([0.5, 1, 2, 3, 5]), np.array([17.0, 15, 9, 8, 3])
DATA, BOUNDS = {"time": TIMES, "A": VALUES}, {"k": (0.01, 2)}
WITH_PRIOR = {"k": Parameter(0.01, 2, prior=Prior("log-normal", -1, 0.5))}
ON_LOG_SCALE = {"A": Observable(transform="log")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": WITH_PRIOR}, "the prior of 'k' needs one"),
        ({"parameters": WITH_PRIOR, "objective": "posterior"}, "the prior of 'k' needs one"),
        ({"data": DATA | {"A": [17, 15, 9, 8, "<4"]}}, "below a detection limit .*row 4.* needs one"),
        ({"observables": {"A": Observable(distribution="laplace")}}, "laplace of 'A' needs one"),
        ({"data": DATA | {"B": VALUES}, "observables": ON_LOG_SCALE}, "linear scale against those on log"),
        ({"data": DATA | {"B": VALUES}, "observables": {"A": Observable(noise=0.1)}}, "'B': .* has no SD"),
        ({"data": DATA | {"A_weight": [1, 1, 0, 1, 1]}, "parameters": WITH_PRIOR}, "prior of 'k' needs one"),
        ({"data": DATA | {"A_weight": VALUES}, "observables": {"A": Observable(noise=2)}}, "take the place"),
    ],
)
def test_what_needs_a_noise_level_is_refused_without_one(options, message):
    with pytest.raises(InputError, match=message):
        jaxfit.Problem(DECAY, **{"data": DATA, "parameters": BOUNDS} | options)


def test_a_function_of_the_users_would_ignore_a_prior():
    problem = jaxfit.Problem(DECAY, DATA, WITH_PRIOR, residuals=lambda run, p: run["A"] - VALUES)
    with pytest.raises(InputError, match="would ignore the prior of 'k'"):
        jaxfit.fit(problem)


def test_joint_problems_are_not_weighed_by_a_default():
    plain = jaxfit.Problem(DECAY, DATA, BOUNDS)
    with_sd = plain.replace(data=DATA | {"A_SD": VALUES / 10})
    with pytest.raises(InputError, match="'b' has no noise level and 'a' has"):
        jaxfit.fit(jaxfit.Joint({"a": with_sd, "b": plain}))
    with pytest.raises(InputError, match="would count twice"):
        jaxfit.fit(jaxfit.Joint({"a": with_sd, "b": with_sd.replace(objective="nllh")}))
    with pytest.raises(InputError, match="would ignore the prior of 'k'"):
        jaxfit.fit(jaxfit.Joint({"a": with_sd, "b": with_sd}, WITH_PRIOR))


def test_the_warning_of_an_assumed_noise_level_points_to_the_users_line():
    with pytest.warns(UserWarning, match="an SD of 1") as caught:
        jaxfit.Problem(DECAY, DATA, BOUNDS, objective="nllh")
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.slow
def test_a_log_transform_alone_has_its_noise_estimated():
    problem = jaxfit.Problem(DECAY, DATA, BOUNDS, observables=ON_LOG_SCALE)
    with pytest.warns(UserWarning, match="an SD of 1"):
        as_likelihood = problem.replace(objective="nllh")
    assert problem.evaluate().nllh is None
    # On log scale it is a straight line through the origin.
    drops = np.log(20 / VALUES)
    rate = TIMES @ drops / (TIMES @ TIMES)
    squares = np.sum((drops - rate * TIMES) ** 2)
    nllh = -stats.lognorm.logpdf(VALUES, np.sqrt(squares / 5), scale=20 * np.exp(-rate * TIMES)).sum()
    fits = {"default": jaxfit.fit(problem, "lm"), "nllh": jaxfit.fit(as_likelihood, "lm")}
    assert fits["default"].best_value == pytest.approx(squares, rel=1e-5)
    table = jaxfit.compare(fits)
    assert list(table["nllh"]) == pytest.approx([nllh] * 2, abs=1e-4)
    assert list(table["parameters"]) == [2, 2]
    for fit in fits.values():
        with pytest.raises(InputError, match="without the noise level of A"):
            jaxfit.sample(fit)


@pytest.mark.slow
def test_weights_of_0_and_1_keep_the_noise_of_the_observable():
    data = DATA | {"A_weight": [1, 1, 0, 1, 1]}
    evaluation = jaxfit.Problem(DECAY, data, {"k": 0.3}, observables={"A": Observable(noise=0.25)}).evaluate()
    costs = -stats.norm.logpdf(VALUES, 20 * np.exp(-0.3 * TIMES), 0.25)
    assert evaluation.value == pytest.approx(np.delete(costs, 2).sum(), rel=1e-6)


@pytest.mark.slow
def test_a_value_of_0_lies_below_its_limit_on_log_scale():
    observables = {
        name: Observable("20 - A", noise=0.5, transform="log", distribution=name)
        for name in ("normal", "laplace")
    }
    data = {"time": [0, 1], "normal": ["<0.05", 4], "laplace": ["<0.05", None]}
    evaluation = jaxfit.Problem(DECAY, data, BOUNDS, observables=observables).evaluate(
        {"k": 0.3}, gradient=True
    )

    def cost(k):
        return -stats.lognorm.logpdf(4, 0.5, scale=20 - 20 * np.exp(-k))

    assert evaluation.value == pytest.approx(cost(0.3), rel=1e-7)
    assert evaluation.gradient["k"] == pytest.approx((cost(0.300001) - cost(0.299999)) / 2e-6, rel=1e-5)
