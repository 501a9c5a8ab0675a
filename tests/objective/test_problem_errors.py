"""A mistake in the data or in a problem's arguments gives one error that says where it is."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxfit
from jaxfit import InputError

MODEL = jaxfit.ODE(lambda t, y, p: -p["rate"] * y, {"prey": 1.0, "predator": 2.0})
DATA = {"time": [1, 2], "prey": [1, 1]}
DOSES = {"low": {"rate": 1}, "high": {"rate": 2}}


def problem(data=DATA, **options):
    return jaxfit.Problem(MODEL, data, {"rate": (0, 1)}, **{"atol": 1e-9} | options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,prey\n1,2", "no column 'time' among t, prey"),
        ("time,pray\n1,2", "unknown column 'pray'. Did you mean 'prey'"),
        ("time,prey,predator_SD\n1,2,3", "unknown column 'predator_SD'"),
        ("time\n1", "no measurement of prey, predator"),
        ("time,prey\n", "no rows"),
        ("time,prey\n1,NA", "every measurement is missing"),
        ("time,prey\n1,2\n,3", "line 3, column 'time': the time is missing"),
        ("time,prey\n-1,2", "line 2, column 'time': the time -1 is before the model's start"),
        ("time,prey\n1,many", "line 2, column 'prey'.*'many'"),
        ("time,prey\n1,inf", "line 2, column 'prey'.*finite"),
        ("time,prey,prey_SD\n1,2,1\n2,2,0", "line 3, column 'prey_SD': an SD must be above 0"),
        ("time,prey,prey_weight\n1,2,-1", "column 'prey_weight': a weight must be"),
        ("time,prey,prey_weight\n1,2,0", "every measurement is missing or has the weight 0"),
        ("time,prey,prey_SD,prey_weight\n1,2,1,1", "not both"),
        ("time,prey[3]\n1,2", r"'prey' has shape \(\)"),
        ("time,prey,condition\n1,2,", "column 'condition': the condition is missing"),
    ],
)
def test_a_wrong_data_file(text, message, tmp_path):
    (tmp_path / "counts.csv").write_text(text)
    with pytest.raises(InputError, match=f"counts.csv.*{message}"):
        problem(tmp_path / "counts.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": np.ones((3, 2))}, "Name the columns"),
        ({"data": {"time": [1, 2], "prey": [1]}}, "prey"),
        ({"conditions": DOSES}, "add a column 'condition'"),
        ({"conditions": DOSES, "data": DATA | {"condition": ["low", "hihg"]}}, "Did you mean 'high'"),
        ({"conditions": ["low"]}, "conditions must map names to settings"),
        ({"conditions": {"a": {"rat": 1}}}, "Did you mean 'rate'.*never reads"),
        ({"conditions": {"a": {"prey": "rat"}}}, "condition 'a': 'prey': unknown parameter 'rat'"),
        ({"conditions": {"a": {"prey": None}}}, "must be a number"),
        ({"objective": "chi"}, "unknown objective 'chi'"),
        ({"penalty": 3}, "penalty must be a function"),
        ({"cost": min, "residuals": min}, "neither `residuals` nor `objective`"),
        ({"cost": min, "data": None}, "needs `data`, or the `times`"),
        ({"cost": lambda s, p: s["prey"]}, r"one number, not an array of shape \(2,\)"),
        ({"cost": lambda s, p: s["pray"]}, "the cost function.*Did you mean 'prey'"),
        (
            {"cost": lambda s, p: s["prey"], "conditions": DOSES, "data": None, "times": 1},
            "name the condition",
        ),
        ({"residuals": lambda s, p: np.log(s["prey"])}, "the residual function.*cannot be traced"),
        ({"penalty": lambda p: p["k"]}, "the penalty.*unknown parameter 'k'"),
        ({"times": [1, np.nan]}, "times must be a list of numbers"),
    ],
)
def test_a_wrong_argument(options, message):
    with pytest.raises(InputError, match=message):
        problem(**options)


def test_a_name_that_only_some_conditions_set():
    with pytest.raises(InputError, match="condition 'other' does not set 'rate'"):
        jaxfit.Problem(MODEL, conditions=DOSES | {"other": {}})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxfit.Problem(print), "must be a jaxfit.ODE"),
        (lambda: problem(None).evaluate(), "has no data"),
        (lambda: problem(None).simulate(), "give the times"),
        (lambda: problem().replace(rtoll=1), "Did you mean 'rtol'"),
        (lambda: problem().evaluate({"rat": 1}), "Did you mean 'rate'"),
        (lambda: problem().evaluate({"rate": "1"}), "'rate' must be a number"),
        (lambda: problem().evaluate({"rate": [1, np.nan]}), "row 1, column 'rate': the value is missing"),
        (lambda: problem().evaluate({"rate": []}), "no rows"),
        (lambda: problem().evaluate([0.5]), "a point is a mapping"),
        (lambda: problem().evaluate(SimpleNamespace(to_dict=dict)), "a table must be"),
        (lambda: problem().simulate(times=[-1]), "before the model's start"),
        (lambda: problem().simulate(variables=["pray"]), "Did you mean 'prey'"),
        (lambda: problem().simulate(variables=["prey[1]"]), r"there is no prey\[1\]"),
        (lambda: problem().simulate(variables=[0]), "unknown variable 0"),
        (lambda: problem().simulate(condition="low"), "unknown condition 'low'"),
    ],
)
def test_a_wrong_call(call, message):
    with pytest.raises(InputError, match=message):
        call()
