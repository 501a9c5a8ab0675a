import math
import re

import pytest

from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.priors import Prior
from jaxfit.formats.observable_table import read_observables
from jaxfit.formats.parameter_table import read_parameters
from jaxfit.objective.data.observables import Observable


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def saved(content):
        (tmp_path / "table.csv").write_text(content)
        return "table.csv"

    return saved


def parameters(source):
    return read_parameters(source, ["rate", "decay", "sigma"], {"rate": 2.0, "decay": 3.0, "sigma": math.nan})


@pytest.mark.parametrize(
    "content",
    [
        "name,lower,upper,value\nrate,0.5,10,\ndecay,,,1.5\n",
        "My fit\n\nParameter;MIN;Max;Nominal value;Unit\nrate;0,5;10;;1/s\n\ndecay;;;1,5;1/s\n",
        "parameterId\tparameterName\tlowerBound\tupperBound\tparameterScale\tnominalValue\testimate\n"
        "rate\tThe rate\t0.5\t10\tlin\t2\t1\ndecay\t\t1\t1e5\tlog10\t1.5\t0\n",
        "id lb ub guess fixed\nrate 0.5 10 NA no\ndecay 1 2 1.5 TRUE\n",
        "name,lower,upper\nrate,0.5,10\ndecay,1.5,1.5\n",
    ],
)
def test_every_way_to_state_parameters(saved, content):
    assert parameters(saved(content)) == {"rate": Parameter(0.5, 10, nominal=2), "decay": Parameter(1.5, 1.5)}


def test_a_row_without_a_value_takes_the_models(saved):
    assert parameters(saved("name\ndecay\n")) == {"decay": Parameter(3, 3)}


def test_a_start_takes_precedence_over_the_models_value():
    assert parameters({"name": ["rate"], "min": [0], "max": [9], "start": [4]}) == {
        "rate": Parameter(0, 9, start=4)
    }


@pytest.mark.parametrize(
    ("cells", "scale"),
    [
        ("1e-5,1e-2,", "log"),
        ("1,999,", "linear"),
        ("0,1e9,", "linear"),
        ("1,1e9,Lin", "linear"),
        ("1,2,LOG10", "log"),
    ],
)
def test_the_scale_is_stated_or_follows_from_the_bounds(saved, cells, scale):
    assert parameters(saved(f"name,lower,upper,scale\nrate,{cells}\n"))["rate"].scale == scale


def test_priors(saved):
    by_name = parameters(
        saved('name;lower;upper;prior;prior_parameters\nrate;1;5;logNormal;"0;1,5"\nsigma;;;gamma;2 0,5\n')
    )
    gamma = Prior("gamma", 2, 0.5)
    assert by_name["rate"] == Parameter(1, 5, nominal=2, prior=Prior("log-normal", 0, 1.5))
    assert by_name["sigma"] == Parameter(0, math.inf, distribution=gamma, prior=gamma)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "name,min,max\nrate,1,2\ndecoy,1,2\n",
            "line 3, column 'name': unknown parameter 'decoy'. Did you mean 'decay'",
        ),
        (
            "name,min,max\nrate,1,2\nrate,1,2\n",
            "line 3: the parameter 'rate' has a row already (table.csv, line 2)",
        ),
        ("name,min,max\n,1,2\n", "line 2, column 'name': the parameter's name is missing"),
        ("name,min,max\nrate,2,1\n", "line 2: parameter 'rate': the lower bound 2 is above"),
        ("name,min,max\nrate,2,\n", "line 2: parameter 'rate': to estimate it, give a finite"),
        ("name,fit\nrate,yes\n", "line 2: parameter 'rate': to estimate it"),
        ("name,fit\nrate,-1\n", "line 2, column 'fit': unknown entry '-1'"),
        ("name,fit,fixed\nrate,1,1\n", "'fit' and 'fixed' disagree"),
        ("name,value\nsigma,\n", "line 2: parameter 'sigma' is fixed, but has no value"),
        ("name,min,max,value\nrate,1,1,2\n", "fix it at 1, but its value is 2"),
        ("name,min,max,scale\nrate,1,2,lgo\n", "column 'scale': unknown entry 'lgo'"),
        ("name,min,max,strat\nrate,1,2,1\n", "unknown column 'strat'. Did you mean 'start'"),
        ("name,min (1/s),max\nrate,1,2\n", "Did you mean 'min'"),
        ("name,from,to\nrate,1,2\n", "unknown column 'from'"),
        ("name,min,lb,max\nrate,1,1,2\n", "'min' and 'lb' mean the same"),
        ("what,min,max\nrate,1,2\n", "there is no column 'name'"),
        ("name,min,max,objectivePriorType\nrate,1,2,normal\n", "'objectivePriorType' is not supported"),
        ("name,prior\nrate,normal\n", "line 2: the prior 'normal' takes mean and sd"),
        ("name,prior_parameters,min,max\nrate,0;1,1,2\n", "must name their prior"),
    ],
)
def test_mistakes_in_parameters(saved, content, message):
    with pytest.raises(InputError, match=rf"^table\.csv.*{re.escape(message)}"):
        parameters(saved(content))


def test_observables(saved):
    content = (
        "Name;Formula;SD;Distribution;Transform\ntotal;max(A, B) + 1;0,5;;Log10\nA;;0.1 * A;log-normal;\n"
        "cells;-B;r;Negative binomial;lin\n"
    )
    assert read_observables(saved(content)) == {
        "total": (Observable("max(A, B) + 1", noise=0.5, transform="log10"), "table.csv, line 2"),
        "A": (Observable(noise="0.1 * A", transform="log"), "table.csv, line 3"),
        "cells": (Observable("-B", noise="r", distribution="negative_binomial"), "table.csv, line 4"),
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,formula\ny,A +\n", "line 2, column 'formula': the formula 'A +'"),
        ("name,noise\ny,0\n", "line 2, column 'noise': the noise must be above 0"),
        ("name,distribution\ny,laplase\n", "Did you mean 'laplace'"),
        ("name,distribution,transform\ny,log-normal,log10\n", "has the transform 'log'"),
        ("name,distribution,transform\ny,negative_binomial,log\n", "line 2: Observable: counts"),
        ("name,law\ny,Negative binomial\n", "Name the column 'distribution'"),
        ("name,formular\ny,A\n", "Did you mean 'formula'"),
        ("name,formula,error\ny,A,0.1\n", "unknown column 'error'"),
    ],
)
def test_mistakes_in_observables(saved, content, message):
    with pytest.raises(InputError, match=rf"^table\.csv.*{re.escape(message)}"):
        read_observables(saved(content))
