"""Declaring, fixing and re-bounding parameters, and the space that results."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxfit import InputError, LogUniform, Normal, Parameter, Uniform
from jaxfit.core.parameters import declare, nominal_value, revise, with_start
from jaxfit.core.space import search_space

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(
    ("spec", "nominal"),
    [
        ((1, 3), 2),
        (np.array([1, 3]), 2),
        (7, 7),
        ((7, 7), 7),
        (LogUniform(1e-3, 10), 0.1),
        (Normal(4, 2), 4),
        (Parameter(0, 9, distribution=Uniform(-5, 1)), 0.5),
        (Parameter(0, 9, start=1), 1),
        (Parameter(0, 9, start=1, nominal=20), 20),
    ],
)
def test_the_nominal_value_of_each_way_to_declare(spec, nominal):
    assert nominal_value(declare({"k": spec})["k"]) == pytest.approx(nominal)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ((2, 1), "lower bound 2 is above the upper bound 1"),
        (LogUniform(2, 1), "lower bound 2 is above"),
        ((1, 2, 3), "must be a pair"),
        ((0, None), "must be a number, not None"),
        ((0, math.nan), "must be a number"),
        ((0, math.inf), "give finite bounds"),
        ((-1e308, 1e308), "give finite bounds"),
        ("1", "must be a number"),
        (math.inf, "must be finite"),
        (LogUniform(0, 1), "on log scale the lower bound must be above 0"),
        (Normal(0, 0), "sd must be above 0"),
        (Parameter(1, 2, scale="log10"), "unknown scale 'log10'"),
        (Parameter(1, 2, start=3), "start value 3 is outside the bounds"),
        (Parameter(1, 2, typical=0), "typical must be above 0"),
        (Parameter(1, 2, distribution=Uniform(3, 4)), "has nothing within the bounds"),
        (Parameter(1, 2, distribution=stats.norm()), "distribution must be"),
    ],
)
def test_a_wrong_parameter_is_named(spec, message):
    with pytest.raises(InputError, match=f"parameter 'k'.*{message}"):
        declare({"k": spec})


PARAMETERS = declare({"a": Parameter(1, 100, scale="log", start=50), "b": 3})


def test_new_bounds_keep_the_scale_and_free_a_fixed_parameter():
    revised = revise(PARAMETERS, bounds={"a": (1, 4), "b": (0, 10)})
    assert [nominal_value(parameter) for parameter in revised.values()] == pytest.approx([2, 3])
    assert not revised["b"].fixed


def test_a_fixed_value_may_lie_outside_the_bounds_and_a_start_is_brought_within():
    assert nominal_value(revise(PARAMETERS, fix={"a": 0})["a"]) == 0
    assert with_start(PARAMETERS, {"a": 1e3})["a"].start == 100


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fix": {"A": 1}}, "fix: unknown parameter 'A'. Did you mean 'a'"),
        ({"fix": {"a": (1, 2)}}, "fixed value of 'a' must be a number"),
        ({"fix": ["a"]}, "fix must map names"),
        ({"bounds": [(1, 2)]}, "bounds must map names"),
        ({"bounds": {"a": (0, 1)}}, "on log scale"),
        ({"fix": {"a": 1}, "bounds": {"a": (1, 2)}}, "both fixed and given bounds"),
    ],
)
def test_a_wrong_revision(changes, message):
    with pytest.raises(InputError, match=message):
        revise(PARAMETERS, **changes)


def test_starts_follow_their_distributions():
    expected = [
        ((2, 5), stats.uniform(2, 3)),
        (LogUniform(1e-9, 1e9), stats.loguniform(1e-9, 1e9)),
        (Normal(1, 2), stats.norm(1, 2)),
        (Parameter(8, 9, distribution=Normal(0, 1)), stats.truncnorm(8, 9)),
        (Parameter(1, 9, scale="log", distribution=Uniform(0, 4)), stats.uniform(1, 3)),
    ]
    space, layout = search_space(declare({str(i): spec for i, (spec, _) in enumerate(expected)}))
    draws = layout.on_host(jax.jit(lambda key: space.sample(key, 2000))(jax.random.key(0)))
    for column, (_, distribution) in zip(draws.T, expected, strict=True):
        assert stats.kstest(column, distribution.cdf).statistic < 0.005


@given(st.floats(1e-30, 1e30), st.floats(1.001, 1e18), st.floats(-1e6, 1e6))
def test_any_point_is_reflected_into_the_bounds_on_linear_scale_too(lower, ratio, x):
    upper = lower * ratio
    space, layout = search_space(declare({"fixed": 3, "k": LogUniform(lower, upper)}))
    points = np.array([space.lower, space.upper, jax.jit(type(space).reflect)(space, np.array([x]))])
    for fixed, k in (*layout.on_host(points), *jax.jit(type(layout).expand)(layout, points).tolist()):
        assert fixed == 3
        assert lower <= k <= upper
