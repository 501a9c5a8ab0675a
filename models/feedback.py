"""The delayed negative feedback loop of Holck (2018), chapter 4. Time is in minutes, levels in nM."""

from typing import Any

import jaxfit

from .synthetic import with_synthetic_data

_NOMINAL_AND_BOUNDS = {
    "k3": (1, 0, 5),
    "k4": (1, 0, 5),
    "Kmk": (1, 0, 5),
    "Kmp": (1, 0, 5),
    "S": (30, 0, 100),
    "CT": (1, 0, 5),
    "ET": (100, 50, 150),
}
_K1, _K2, _K5, _KD, _Q = 1.0, 1.0, 0.01, 50.0, 100.0
_TIMES = tuple(range(0, 40, 3))


def _rhs(t: Any, y: Any, p: Any) -> list[Any]:
    r, ep, x = y
    unphosphorylated = p["ET"] - ep
    kinase = p["k3"] * r * unphosphorylated / (p["Kmk"] + unphosphorylated)
    phosphatase = p["k4"] * _Q * ep / (p["Kmp"] + ep)
    binding = _K5 * (ep * (p["CT"] - x) - _KD * x)
    return [_K1 * p["S"] - _K2 * x * r, kinase - phosphatase - binding, binding]


def feedback(data: Any = None) -> jaxfit.Problem:
    """Return an oscillator from the cell cycle, with 3 states and 7 parameters.

    This is the delayed negative feedback loop of Holck (2018), chapter 4. Time is in minutes.

    Args:
        data: A table of `R`, `Ep` or `X`. By default, exact and unweighted synthetic data at 14 times.

    Returns:
        The problem. The nominal values of its parameters are those behind the synthetic data.

    Raises:
        InputError: The data cannot be read, or name a variable or condition that the model lacks.

    Example:
        >>> jaxfit.models.feedback()
        <Problem: 7 free parameters, 42 measurements>
    """
    parameters = {
        name: jaxfit.Parameter(lower, upper, nominal=nominal)
        for name, (nominal, lower, upper) in _NOMINAL_AND_BOUNDS.items()
    }
    problem = jaxfit.Problem(jaxfit.ODE(_rhs, dict.fromkeys(["R", "Ep", "X"], 0.0)), data, parameters)
    return with_synthetic_data(problem, _TIMES, noise=0) if data is None else problem
