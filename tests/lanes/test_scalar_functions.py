"""Mathematical functions in generated code: their accuracy, and their values at the edges."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.scipy import special
from on_lanes import GPU_LAYOUTS, assert_agrees, by_jax, mapped, together

pytestmark = pytest.mark.usefixtures("float64")

SIZES = [0.0, 1e-300, 1e-17, 0.3, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 30.0, 709.0, 800.0, 1e17, 1e300, np.inf]
EDGES = [np.nan, *SIZES, *(-size for size in SIZES)]

OF_ONE = """abs arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh exp exp2 expm1 floor isfinite
isinf isnan log log10 log1p log2 nan_to_num reciprocal round sign signbit sin sinh sqrt square tan tanh
trunc""".split()
OF_TWO = """arctan2 copysign divide fmax fmod heaviside hypot less_equal logaddexp maximum minimum mod
not_equal power""".split()

CASES = {
    **{name: lambda x, y, name=name: getattr(jnp, name)(x) for name in OF_ONE},
    **{name: getattr(jnp, name) for name in OF_TWO},
    "erf": lambda x, y: special.erf(x),
    "erfc": lambda x, y: special.erfc(x),
    "gammaln": lambda x, y: 1 + special.gammaln(abs(x)),
    "normal_cdf": lambda x, y: special.ndtr(x),
    "xlogy": special.xlogy,
    "sigmoid": lambda x, y: jax.nn.sigmoid(x),
    "rsqrt": lambda x, y: lax.rsqrt(x),
    "round_away": lambda x, y: lax.round(x),
    "cube": lambda x, y: x**3.0,
    "inverse_square": lambda x, y: x**-2,
    "zeroth_power": lambda x, y: x**0.0,
    "fractional_power": lambda x, y: x**2.5,
    "power_of_ten": lambda x, y: 10.0**x,
    "power_of_zero": lambda x, y: 0.0**x,
    "hill": lambda x, y: abs(x) ** y / (1 + abs(x) ** y),
    "to_integer": lambda x, y: x.astype(jnp.int32),
    "largest": lambda x, y: jnp.stack([x, y, 1.0]).max(),
    "position_of_largest": lambda x, y: jnp.stack([x, y, 1.0]).argmax(),
    "sorted": lambda x, y: jnp.sort(jnp.stack([x, y, 1.0])),
}


@functools.cache
def at_the_edges():
    x, y = np.array(list(itertools.product(EDGES, EDGES))).T
    return x, y, by_jax(together(CASES), x, y)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_edge_values_agree_with_jax(name):
    x, y, expected = at_the_edges()
    actual = mapped(together({name: CASES[name]}), x, y)
    assert_agrees(actual[name], expected[name], rtol=1e-12, atol=1e-305)


@pytest.mark.parametrize("options", GPU_LAYOUTS[:1])
def test_edge_values_in_a_kernel_for_a_gpu_agree_with_jax(options):
    x, y, expected = at_the_edges()
    actual = mapped(together(CASES), x, y, options=options)
    for name in CASES:
        assert_agrees(actual[name], expected[name], rtol=1e-12, atol=1e-305)


@pytest.mark.slow
def test_the_first_two_derivatives_of_every_function_have_generated_code():
    x, y = np.array([0.3, 0.6, 1.7]), np.array([0.8, 1.9, 2.6])
    real = {name: case for name, case in CASES.items() if jax.eval_shape(case, 1.0, 1.0).dtype.kind == "f"}

    def second_derivatives(x, y):
        def along_the_diagonal(function):
            return lambda x, y: jax.jvp(function, (x, y), (1.0, 1.0))[1]

        return {name: along_the_diagonal(along_the_diagonal(case))(x, y) for name, case in real.items()}

    actual, expected = mapped(second_derivatives, x, y), by_jax(second_derivatives, x, y)
    for name in real:
        assert_agrees(actual[name], expected[name], rtol=1e-9, atol=1e-12)


def test_digamma_and_polygamma_agree_with_scipy():
    def of_each_order(x):
        return {"0": special.digamma(x)} | {str(order): special.polygamma(order, x) for order in (1, 2, 3)}

    x = np.r_[spread(1e-6, 1e9)[:500], -0.3, -4.5, -17.25]
    for order, actual in mapped(of_each_order, x).items():
        np.testing.assert_allclose(actual, scipy.special.polygamma(int(order), x), rtol=1e-11, atol=1e-14)


def spread(low, high, signed=False):
    random = np.random.default_rng(1)
    sizes = np.exp(random.uniform(np.log(low), np.log(high), 20_000))
    return sizes * random.choice([-1, 1], len(sizes)) if signed else sizes


def ulps(actual, exact):
    return float(np.max(abs(actual - exact) / np.spacing(abs(exact).astype(float))))


@pytest.mark.parametrize(
    ("function", "exact", "x"),
    [
        (jnp.exp, np.exp, spread(1e-9, 700, signed=True)),
        (jnp.expm1, np.expm1, spread(1e-20, 700, signed=True)),
        (jnp.log, np.log, np.r_[spread(1e-300, 1e300), spread(0.5, 2)]),
        (jnp.log1p, np.log1p, np.r_[spread(1e-20, 1e300), -spread(1e-20, 0.999)]),
        (jnp.tanh, np.tanh, spread(1e-20, 50, signed=True)),
        (lax.rsqrt, lambda x: 1 / np.sqrt(x), spread(1e-300, 1e300)),
        (jax.nn.sigmoid, lambda x: 1 / (1 + np.exp(-x)), spread(1e-9, 700, signed=True)),
    ],
    ids="exp expm1 log log1p tanh rsqrt sigmoid".split(),
)
def test_functions_are_good_to_a_few_units_in_the_last_place(function, exact, x):
    actual = mapped(lambda x: {"value": function(x)}, x)["value"]
    assert ulps(actual, exact(x.astype(np.longdouble))) <= 5


def test_a_power_loses_no_more_than_the_rounding_of_its_logarithm():
    x, y = spread(1e-9, 1e9), np.random.default_rng(2).uniform(-8, 8, 20_000)
    actual = mapped(lambda x, y: {"value": x**y}, x, y)["value"]
    error = abs(actual / x.astype(np.longdouble) ** y - 1)
    assert (error <= 2.0**-51 * (2 + abs(y * np.log(x)))).all()
