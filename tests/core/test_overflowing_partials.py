"""A partial derivative that overflows or underflows, while the whole derivative is an ordinary number."""

import jax
import pytest

from jaxfit.core.safe_derivatives import safely

# Each is a function of b with the value 1 at b = 1, beside its slope there.
CASES = {
    "tiny quotient": (lambda b: 1e-200 / (1e-200 * b), -1),
    "huge quotient": (lambda b: 1e200 / (1e200 * b), -1),
    "whole negative power": (lambda b: 1e-300 * (1e-15 * b) ** -20, -20),
    "fractional negative power": (lambda b: 1e-300 * (1e-120 * b) ** -2.5, -2.5),
    "reciprocal root": (lambda b: 1e-150 * jax.lax.rsqrt(1e-300 * b), -0.5),
}


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("case", CASES)
def test_a_slope_is_right_where_its_partial_derivative_overflows(case, differentiate, float64):
    function, slope = CASES[case]
    assert differentiate(safely(function))(1.0) == pytest.approx(slope)
