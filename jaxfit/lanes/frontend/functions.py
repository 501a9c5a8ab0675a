"""Mathematical functions of a node.

Those that are common in rate laws are written out in basic arithmetic, where one instruction serves all
lanes. They are good to a few units in the last place. The others call the C library, once for each lane.

A node cannot be branched on, so each function computes all its cases and chooses with `select`.
"""

import functools
import math
import sys
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Polynomial

from jaxfit.lanes.ir.graph import BOOL, FLOAT, INT, Node, Unsupported

FROM_C_LIBRARY = frozenset(
    "acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc lgamma log2 sin sinh tan".split()
)
# ln 2 in two parts, of which the first has so few digits that its multiples are exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # B2, B4, ...
_MAX_POLYGAMMA_ORDER = 10


def from_c_library(name: str, *args: Node) -> Node:
    """Call the float64 function of that name, and convert the result back to the arguments' type."""
    doubles = tuple(arg.convert(FLOAT) for arg in args)
    return args[0].graph.node("library", doubles, FLOAT, name).convert(args[0].dtype)


def _in_arithmetic(body: Callable[..., Node]) -> Callable[..., Node]:
    """Make a function that is one node, with the function's name as its `op` and the arithmetic as its body.

    An analysis of the graph then sees a logarithm, say, and not the bit operations that compute it.
    """

    @functools.wraps(body)
    def function(*args: Node) -> Node:
        value = body(*(arg.convert(FLOAT) for arg in args)).convert(args[0].dtype)
        if value.is_constant:
            return value
        node = args[0].graph.node(body.__name__, args, args[0].dtype)
        node.body = value
        return node

    return function


def _extreme(a: Node, b: Node, is_max: bool) -> Node:
    if a.dtype == BOOL:
        return a | b if is_max else a & b
    if a.is_constant:
        a, b = b, a
    takes_b = a < b if is_max else b < a
    if a.dtype.kind == "f":
        takes_b |= b.apply("ne", b)  # a NaN in either argument is passed on
    return takes_b.select(b, a)


maximum = functools.partial(_extreme, is_max=True)
minimum = functools.partial(_extreme, is_max=False)


def clamp(x: Node, low: Node | float, high: Node | float) -> Node:
    return minimum(maximum(x, x.coerce(low)), x.coerce(high))


def sign(x: Node) -> Node:
    positive = (x > 0).select(1, x)
    return positive if x.dtype.kind == "u" else (x < 0).select(-1, positive)


def round_away(x: Node) -> Node:
    """Round to the nearest whole number, and halves away from zero."""
    whole = abs(x).apply("floor")
    return sign(x) * (abs(x) - whole >= 0.5).select(whole + 1, whole)


def integer_power(x: Node, exponent: int) -> Node:
    if exponent < 0:
        return 1 / integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.coerce(1)
    half = integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Evaluate by Estrin's scheme, whose products do not wait for each other. The constant comes first."""
    terms = [x.coerce(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        unpaired = terms[-1:] if len(terms) % 2 else []
        terms = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)] + unpaired
        x = x * x
    return terms[0]


def _power_of_two(whole: Node) -> Node:
    # Adding 2**52 leaves the biased exponent in the lowest bits.
    return (whole + (2.0**52 + 1023)).bitcast(INT).apply("shl", 52).bitcast(FLOAT)


def _reduce_argument(x: Node) -> tuple[Node, Node]:
    """Return a whole k and a small q such that exp(x) = 2**k (1 + q)."""
    x = clamp(x, -750, 750)
    k = (x * (1 / math.log(2))).apply("rint")
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    return k, r + r * r * _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])


@_in_arithmetic
def exp(x: Node) -> Node:
    k, q = _reduce_argument(x)
    half = (k * 0.5).apply("floor")  # with 2**k in two factors, the result overflows and underflows properly
    return (1 + q) * _power_of_two(half) * _power_of_two(k - half)


@_in_arithmetic
def expm1(x: Node) -> Node:
    k, q = _reduce_argument(x)
    scale = _power_of_two(k)
    return (abs(x) < 40).select(scale * q + (scale - 1), exp(x) - 1)


@_in_arithmetic
def log(x: Node) -> Node:
    bits = x.bitcast(INT)
    k = (bits - _SQRT_HALF_BITS).apply("ashr", 52)
    m = (bits - k.apply("shl", 52)).bitcast(FLOAT)  # x = 2**k m, with m within a factor of √2 of 1
    s = (m - 1) / (m + 1)  # log(m) = 2 artanh(s)
    exponent = k.convert(np.int32).convert(FLOAT)
    series = s * (s * s) * _polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    value = exponent * _LN2_HIGH + (2 * s + (series + exponent * _LN2_LOW))
    # Under XLA, a CPU treats subnormal numbers as zero. On a GPU they are positive, so need a finite log.
    subnormal_or_infinite = (x < 1).select(math.log(sys.float_info.min), x)
    special = x.apply("eq", 0).select(-math.inf, (x > 0).select(subnormal_or_infinite, math.nan))
    return ((x >= sys.float_info.min) & (x < math.inf)).select(value, special)


@_in_arithmetic
def log1p(x: Node) -> Node:
    u = 1 + x  # Kahan's correction for the rounding of this sum
    return u.apply("eq", 1).select(x, log(u) * (x < 1e300).select(x / (u - 1), 1))


@_in_arithmetic
def tanh(x: Node) -> Node:
    k, q = _reduce_argument(2 * clamp(x, -20, 20))
    expm1_of_2x = _power_of_two(k) * q + (_power_of_two(k) - 1)
    return expm1_of_2x / (expm1_of_2x + 2)


@_in_arithmetic
def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


@_in_arithmetic
def erf_inv(x: Node) -> Node:
    """Winitzki's approximation, refined by Halley's method on erfc. Near 0, a Taylor series."""
    log_term = log((1 - x) * (1 + x))
    shift = 2 / (math.pi * 0.147) + log_term / 2
    y = ((shift * shift - log_term / 0.147).apply("sqrt") - shift).apply("abs").apply("sqrt")
    for _ in range(3):
        step = ((1 - abs(x)) - from_c_library("erfc", y)) * (math.sqrt(math.pi) / 2) * exp(y * y)
        y -= step / (1 + y * step)
    series = x * (math.sqrt(math.pi) / 2) * _polynomial(x * x, [1, math.pi / 12, 7 * math.pi**2 / 480])
    return (abs(x) < 3e-3).select(series, sign(x) * abs(x).apply("eq", 1).select(math.inf, y))


@_in_arithmetic
def polygamma(order: Node, x: Node) -> Node:
    """A derivative of the digamma function, or for order 0 the function itself (DLMF 5.15)."""
    if not (order.is_constant and order.detail in range(_MAX_POLYGAMMA_ORDER + 1)):
        raise Unsupported("it uses polygamma of an order that is not a small whole constant")
    m, is_reflected = int(order.detail), x < 0
    # The recurrence leads to where the asymptotic series is good to rounding.
    start, steps = is_reflected.select(1 - x, x), 10 + m
    far = start + steps
    series = [b * math.factorial(2 * k + m - 1) / math.factorial(2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    tail = (math.factorial(m) / 2 + _polynomial(1 / (far * far), series) / far) * integer_power(far, -m - 1)
    tail += math.factorial(m - 1) * integer_power(far, -m) if m else -log(far)
    skipped_terms = sum(integer_power(start + k, -m - 1) for k in reversed(range(steps)))
    value = (-1) ** (m + 1) * (tail + math.factorial(m) * skipped_terms)
    # Each derivative of cot(πx) is a polynomial in it.
    of_cotangent = Polynomial([0, 1])
    for _ in range(m):
        of_cotangent = Polynomial([-math.pi, 0, -math.pi]) * of_cotangent.deriv()
    cotangent = 1 / from_c_library("tan", math.pi * (x - x.apply("rint")))
    reflected = (-1) ** m * value - math.pi * _polynomial(cotangent, list(of_cotangent.coef))
    is_pole = (x <= 0) & x.apply("eq", x.apply("rint"))
    return is_pole.select(math.inf if m % 2 else math.nan, is_reflected.select(reflected, value))


def rsqrt(x: Node) -> Node:
    return 1 / x.apply("sqrt") if x.is_constant else x.graph.node("rsqrt", (x,), x.dtype)


def power(x: Node, y: Node) -> Node:
    """Return `x**y`, by products or a root where the exponent is a constant that allows it."""
    if y.is_constant and abs(y.detail) <= 64 and float(y.detail).is_integer():
        return integer_power(x, int(y.detail))
    return x.apply("sqrt") if y.equals(0.5) else general_power(x, y.convert(x.dtype))


@_in_arithmetic
def general_power(x: Node, y: Node) -> Node:
    """Return `x**y` by way of exp and log, with the special cases of C's `pow`."""
    magnitude = abs(x).apply("eq", 1).select(1, exp(y * log(abs(x))))
    is_whole = y.apply("rint").apply("eq", y)
    is_even = (y * 0.5).apply("rint").apply("eq", y * 0.5)
    signed = ((x.bitcast(INT) < 0) & is_whole & ~is_even).select(-magnitude, magnitude)
    return y.apply("eq", 0).select(1, ((x < 0) & (x > -math.inf) & ~is_whole).select(math.nan, signed))


# The functions above that have the same name as the JAX primitive that they compute.
NAMED_AS_PRIMITIVES = erf_inv, exp, expm1, log, log1p, logistic, polygamma, rsqrt, sign, tanh
