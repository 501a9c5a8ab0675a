"""Robertson's three reactions (1966), with the conservation of mass in place of the last rate equation."""

from typing import Any

import numpy as np

import jaxfit

from .synthetic import with_synthetic_data

_NOMINAL_AND_BOUNDS = {"k1": (0.04, 1e-4, 1e2), "k2": (3e7, 1e4, 1e10), "k3": (1e4, 1e1, 1e7)}
_TIMES = np.logspace(-4, 5, 28)


def _rhs(t: Any, y: Any, p: Any) -> list[Any]:
    a, b, c = y
    a_to_b = p["k1"] * a - p["k3"] * b * c
    return [-a_to_b, a_to_b - p["k2"] * b * b]


def robertson(data: Any = None) -> jaxfit.Problem:
    """Return Robertson's stiff reactions (1966) as a DAE, with 3 rate constants.

    `A` and `B` are differential states. The algebraic state `C` follows from the conservation of mass.

    Args:
        data: A table of `A`, `B` or `C`. By default, synthetic data over nine decades of time.

    Returns:
        The problem. The nominal values of its parameters are those behind the synthetic data.

    Raises:
        InputError: The data cannot be read, or name a variable or condition that the model lacks.

    Example:
        >>> jaxfit.models.robertson()
        <Problem: 3 free parameters, 84 measurements>
    """
    parameters = {
        name: jaxfit.Parameter(lower, upper, scale="log", nominal=nominal)
        for name, (nominal, lower, upper) in _NOMINAL_AND_BOUNDS.items()
    }
    model = jaxfit.DAE(
        _rhs, {"A": 1.0, "B": 0.0}, algebraic={"C": 0.0}, constraints=lambda t, y, p: y[0] + y[1] + y[2] - 1
    )
    problem = jaxfit.Problem(model, data, parameters)
    return with_synthetic_data(problem, _TIMES) if data is None else problem
