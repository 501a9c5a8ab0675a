"""Declaring, fixing and re-bounding parameters, and the space that results."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxfit import InputError, LogNormal, LogUniform, Normal, Parameter, Uniform, minimize
from jaxfit.core.parameters import declare, nominal_value, revise, with_start
from jaxfit.core.space import ParameterLayout, search_space
from jaxfit.formats.parameter_table import read_parameters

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
        (LogNormal(2, 1), 100),
        (Parameter(scale="log", distribution=LogUniform(1, 100)), 10),
        (Parameter(0.2, 6.9, integer=True), 4),
        (Parameter(distribution=Normal(2.7, 1), integer=True), 3),
        (Parameter(0.5, 1.5, integer=True), 1),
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
        (LogNormal(0, -1), "sd must be above 0"),
        (LogNormal(1000, 1), "is a decadic logarithm"),
        (Parameter(-2, -1, distribution=LogNormal(0, 1)), "has nothing within the bounds"),
        (Parameter(-1, scale="log", distribution=LogNormal(0, 1)), "lower bound must be above 0"),
        (Parameter(scale="log", distribution=Uniform(0, 1)), "must begin above 0"),
        (Parameter(scale="log", distribution=LogNormal(0, 1), start=0), "start value must be above 0"),
        (Parameter(0.2, 0.8, integer=True), "there is none from 0.2 to 0.8"),
        (Parameter(0, 5, integer=True, start=1.5), "start value of an integer must be whole"),
        (Parameter(0, 5, integer=True, nominal=1.5), "nominal value of an integer must be whole"),
        (Parameter(1, 5, integer=True, scale="log"), "linear scale"),
        (Parameter(1, 5, integer="yes"), "must be True or False"),
        (Parameter(0, integer=True), "give finite bounds"),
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
def test_a_wrong_revision_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        revise(PARAMETERS, **changes)


def test_starts_follow_their_distributions():
    expected = [
        ((2, 5), stats.uniform(2, 3)),
        (LogUniform(1e-9, 1e9), stats.loguniform(1e-9, 1e9)),
        (Normal(1, 2), stats.norm(1, 2)),
        (LogNormal(1, 2), stats.lognorm(2 * math.log(10), scale=10)),
        (Parameter(scale="log", distribution=LogUniform(2, 50)), stats.loguniform(2, 50)),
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


_expansion_slopes = jax.jit(jax.jacrev(ParameterLayout.expand, argnums=1))


@given(st.floats(-1e300, 1e300))
def test_without_bounds_on_log_scale_a_value_is_never_zero_or_infinite(x):
    space, layout = search_space(declare({"k": LogNormal(0, 1), "c": Normal(0, 1)}))
    point = jax.jit(type(space).reflect)(space, np.array([x, x]))
    slopes = _expansion_slopes(layout, point)
    assert 0 < layout.on_host(point)[0] < math.inf
    assert np.isfinite(slopes).all()


def test_reflection_is_a_mirror_at_each_bound():
    space = search_space(declare({"k": (2, 5)}))[0]
    mirrored = space.reflect(np.array([[1.5], [3], [6], [9], [-5]]))
    np.testing.assert_allclose(mirrored[:, 0], [2.5, 3, 4, 3, 3])


def test_a_search_leaves_a_start_range_but_not_a_bound():
    variables = [
        ((10, 30), 100, 30),
        (Parameter(distribution=Uniform(10, 30)), 100, 100),
        (LogUniform(1, 100), 1e-2, 1),
        (Parameter(scale="log", distribution=LogUniform(1, 100)), 1e-2, 1e-2),
        (Normal(5, 1), 12, 12),
        (LogNormal(0, 1), 1e4, 1e4),
        (Parameter(1, distribution=Normal(3, 1), integer=True), 9.2, 9),
    ]
    specs, optimum, expected = zip(*variables, strict=True)
    result = minimize(lambda x: (jax.numpy.arcsinh(x / np.array(optimum) - 1) ** 2).sum(), specs, "de")
    np.testing.assert_allclose(result.x, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "spec", [Parameter(-1.5, 2, integer=True), Parameter(distribution=Uniform(-1, 2), integer=True)]
)
def test_whole_numbers_have_equal_shares(spec):
    space, layout = search_space(declare({"k": spec}))
    numbers, counts = np.unique(
        layout.on_host(space.at_shares((np.arange(400)[:, None] + 0.5) / 400)), return_counts=True
    )
    assert (numbers.tolist(), counts.tolist()) == ([-1, 0, 1, 2], [100] * 4)


def test_an_integer_stays_one_through_every_revision():
    whole = declare({"n": Parameter(0, 9, integer=True, start=7)})
    narrower = revise(whole, bounds={"n": (1.2, 4.8)})["n"]
    assert (narrower.lower, narrower.upper, narrower.start, narrower.integer) == (2, 4, None, True)
    assert revise(revise(whole, fix={"n": 3}), bounds={"n": (0, 5)})["n"].integer
    assert [with_start(whole, {"n": value})["n"].start for value in (2.6, 40)] == [3, 9]
    with pytest.raises(InputError, match=r"is an integer, and 2\.5 is not one"):
        revise(whole, fix={"n": 2.5})


def test_a_table_declares_integers_and_start_distributions(tmp_path):
    path = tmp_path / "parameters.csv"
    head = "name,lower,upper,integer,start_distribution,start_parameters\n"
    path.write_text(head + "n,1,5000,yes,,\nu,,,,uniform,10;30\nk,,,no,log-uniform,1;100\n")
    n, u, k = read_parameters(path, "nuk", {"n": 2.2}).values()
    assert n == Parameter(1, 5000, nominal=2, integer=True)
    assert u == Parameter(distribution=Uniform(10, 30))
    assert (k.lower, k.upper, k.scale, k.prior) == (0, math.inf, "log", None)
    assert nominal_value(k) == pytest.approx(10)
    path.write_text(head + "u,0,1,,,10;30\n")
    with pytest.raises(InputError, match="'start_distribution' must name their distribution"):
        read_parameters(path, "u", {})
