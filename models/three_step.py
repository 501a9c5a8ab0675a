"""The three-step pathway of Moles, Mendes and Banga (2003)."""

import itertools
from typing import Any

import numpy as np

import jaxfit

from .synthetic import with_synthetic_data

_INITIAL = {  # mRNAs, enzymes and metabolites
    "G1": 0.66667,
    "G2": 0.57254,
    "G3": 0.41758,
    "E1": 0.4,
    "E2": 0.36409,
    "E3": 0.29457,
    "M1": 1.419,
    "M2": 0.93464,
}
_SUBSTRATE_LEVELS = (0.1, 0.46416, 2.1544, 10.0)
_PRODUCT_LEVELS = (0.05, 0.13572, 0.3684, 1.0)
_TIMES = np.linspace(0, 120, 21)


def _rhs(t: Any, y: Any, p: Any) -> list[Any]:
    # The chain of metabolites runs from the substrate S to the product P. Step i turns one into the next.
    mrnas, enzymes, chain = y[:3], y[3:6], (p["S"], y[6], y[7], p["P"])

    def mrna_change(i: int) -> Any:
        inhibition = (p["P"] / p[f"Ki{i}"]) ** p[f"ni{i}"]
        lack_of_activator = (p[f"Ka{i}"] / chain[i - 1]) ** p[f"na{i}"]
        return p[f"V{i}"] / (1 + inhibition + lack_of_activator) - p[f"k_{i}"] * mrnas[i - 1]

    def enzyme_change(i: int) -> Any:
        mrna = mrnas[i - 1]
        return p[f"V{i + 3}"] * mrna / (p[f"K{i + 3}"] + mrna) - p[f"k_{i + 3}"] * enzymes[i - 1]

    def flux(i: int) -> Any:
        substrate, product, forward, backward = chain[i - 1], chain[i], p[f"Km{2 * i - 1}"], p[f"Km{2 * i}"]
        saturation = 1 + substrate / forward + product / backward
        return p[f"kcat{i}"] * enzymes[i - 1] * (substrate - product) / forward / saturation

    steps = (1, 2, 3)
    v1, v2, v3 = map(flux, steps)
    return [*map(mrna_change, steps), *map(enzyme_change, steps), v1 - v2, v2 - v3]


def _parameters() -> dict[str, jaxfit.Parameter]:
    """Return those of transcription, of translation and of the three reactions, in that order."""
    one, tenth = (jaxfit.Parameter(1e-12, 1e6, scale="log", nominal=nominal) for nominal in (1, 0.1))
    hill = jaxfit.Parameter(0.1, 10, scale="log", nominal=2)
    parameters: dict[str, jaxfit.Parameter] = {}
    for i in (1, 2, 3):
        parameters |= {f"V{i}": one, f"Ki{i}": one, f"ni{i}": hill}
        parameters |= {f"Ka{i}": one, f"na{i}": hill, f"k_{i}": one}
    for i in (4, 5, 6):
        parameters |= {f"V{i}": tenth, f"K{i}": one, f"k_{i}": tenth}
    for i in (1, 2, 3):
        parameters |= {f"kcat{i}": one, f"Km{2 * i - 1}": one, f"Km{2 * i}": one}
    return parameters


def three_step(data: Any = None) -> jaxfit.Problem:
    """Return a pathway of three enzymes and their genes, with 8 states, 36 parameters and 16 conditions.

    This is the benchmark of Moles, Mendes and Banga (2003). The conditions differ in the levels of the
    pathway's substrate and of its product.

    Args:
        data: A table of the states under the conditions `exp1` to `exp16`. By default, synthetic data.

    Returns:
        The problem. The nominal values of its parameters are those behind the synthetic data.

    Raises:
        InputError: The data cannot be read, or name a variable or condition that the model lacks.

    Example:
        >>> jaxfit.models.three_step()
        <Problem: 36 free parameters, 2688 measurements>
    """
    levels = itertools.product(_SUBSTRATE_LEVELS, _PRODUCT_LEVELS)
    conditions = {f"exp{number}": {"S": s, "P": p} for number, (s, p) in enumerate(levels, 1)}
    problem = jaxfit.Problem(jaxfit.ODE(_rhs, _INITIAL), data, _parameters(), conditions=conditions)
    return with_synthetic_data(problem, _TIMES) if data is None else problem
