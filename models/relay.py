"""The phosphorelay of the Optimus manual (Johnson and Sahakyan 2018)."""

from typing import Any

import jaxfit

_TARGET_LEVELS = {"A": 90, "B": 20, "C": 70, "AP": 10, "BP": 80, "CP": 30}  # at t = 10


def _rhs(t: Any, y: Any, p: Any) -> list[Any]:
    a, b, c, ap, bp, cp = y
    intake, a_to_b, b_to_c, release = p["k1"] * a, p["k2"] * ap * b, p["k3"] * bp * c, p["k4"] * cp
    gains = [intake - a_to_b, a_to_b - b_to_c, b_to_c - release]  # of the phosphorylated forms
    return [*(-gain for gain in gains), *gains]


def phosphorelay(data: Any = None) -> jaxfit.Problem:
    """Return a phosphorelay of three proteins, with 4 rate constants. It is the quickest built-in problem.

    It comes from the Optimus manual (Johnson and Sahakyan 2018). The value is the root-mean-square deviation.
    The manual's three independent numbers cannot determine four rates, so the best fits form a curve.

    Args:
        data: A table of the proteins `A`, `B` and `C`, or of their phosphorylated forms `AP`, `BP` and `CP`.
            By default, the levels that the manual aims for at the time 10.

    Returns:
        The problem.

    Raises:
        InputError: The data cannot be read, or name a variable or condition that the model lacks.

    Example:
        >>> jaxfit.models.phosphorelay()
        <Problem: 4 free parameters, 6 measurements>
    """
    model = jaxfit.ODE(_rhs, {name: 0.0 if name.endswith("P") else 100.0 for name in _TARGET_LEVELS})
    if data is None:
        data = {"time": [10.0]} | {name: [level] for name, level in _TARGET_LEVELS.items()}
    rate = jaxfit.Parameter(1e-3, 10, scale="log", nominal=1)
    parameters = dict.fromkeys(["k1", "k2", "k3", "k4"], rate)
    return jaxfit.Problem(
        model, data, parameters, objective="rmsd", rtol=1e-10, atol=1e-10, max_steps=100_000
    )
