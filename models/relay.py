"""The phosphorelay of the Optimus manual (Johnson and Sahakyan 2018)."""

from typing import Any

import jaxfit

_WANTED = {"A": 90, "B": 20, "C": 70, "AP": 10, "BP": 80, "CP": 30}  # at t = 10


def _rhs(t: Any, y: Any, p: Any) -> list[Any]:
    a, b, c, ap, bp, cp = y
    intake, a_to_b, b_to_c, release = p["k1"] * a, p["k2"] * ap * b, p["k3"] * bp * c, p["k4"] * cp
    gains = [intake - a_to_b, a_to_b - b_to_c, b_to_c - release]  # of the phosphorylated forms
    return [*(-gain for gain in gains), *gains]


def phosphorelay(data: Any = None) -> jaxfit.Problem:
    """Four rate constants of a phosphorelay; the value is the root-mean-square deviation.

    The manual's three independent numbers cannot determine them, so the best fits form a curve.
    """
    model = jaxfit.ODE(_rhs, initial={name: 0.0 if name.endswith("P") else 100.0 for name in _WANTED})
    if data is None:
        data = {"time": [10.0]} | {name: [level] for name, level in _WANTED.items()}
    rate = jaxfit.Parameter(1e-3, 10, scale="log", nominal=1)
    parameters = dict.fromkeys(["k1", "k2", "k3", "k4"], rate)
    return jaxfit.Problem(
        model, data, parameters, objective="rmsd", rtol=1e-10, atol=1e-10, max_steps=100_000
    )
