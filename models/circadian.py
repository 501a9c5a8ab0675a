"""The one-loop circadian clock of Arabidopsis (Locke, Millar and Turner 2005). Time is in hours."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxfit

from .synthetic import with_synthetic_data

# LHY, TOC1 and a light-sensitive protein: as mRNA, in the cytoplasm and in the nucleus.
_STATES = ("CL_m", "CL_c", "CL_n", "CT_m", "CT_c", "CT_n", "CP_n")
_ESTIMATED_STATES = ("CL_c", "CP_n")
_NOMINAL_AND_BOUNDS = {
    "n1": (7.5038, 0.0609794, 609.794),
    "n2": (0.6801, 0.00710144, 71.0144),
    "m1": (10.0982, 0.0892735, 892.735),
    "m4": (2.3422, 0.0238504, 238.504),
    "m6": (1.8981, 0.0211024, 211.024),
    "m7": (1.2, 0.0129912, 129.912),
    "k1": (3.8045, 0.0432079, 432.079),
    "k4": (2.5356, 0.0245277, 245.277),
    "p3": (0.5, 0.00493076, 49.3076),
}
# The constants that are not estimated, with the names of the paper.
_G1, _G2 = 1.4992, 3.0412
_M2, _M3, _M5 = 1.9685, 3.7511, 7.2482
_K2, _K3, _K5, _K6, _K7 = 5.3087, 4.1946, 1.442, 4.86, 1.2
_P1, _P2 = 2.1994, 9.444
_R1, _R2, _R3, _R4 = 0.2817, 0.7676, 0.4364, 7.3021
_Q1, _Q2 = 4.5703, 1.0

_DAY, _END = 24.0, 120.0
_TIMES = {"exp1": np.linspace(0, _END, 15), "exp2": np.linspace(0, _END, 25)}


def _michaelis_menten(max_rate: Any, half_saturation: Any, level: Any) -> Any:
    return max_rate * level / (half_saturation + level)


def _rhs(t: Any, y: Any, p: Any) -> list[Any]:
    cl_m, cl_c, cl_n, ct_m, ct_c, ct_n, cp_n = y
    dark = jnp.where(t - _DAY * jnp.floor(t / _DAY) >= _DAY / 2, p["cycling"], 0)
    lit_protein = (1 - dark) * cp_n
    cl_import, ct_import = _R1 * cl_c - _R2 * cl_n, _R3 * ct_c - _R4 * ct_n
    return [
        _Q1 * lit_protein + _michaelis_menten(p["n1"], _G1, ct_n) - _michaelis_menten(p["m1"], p["k1"], cl_m),
        _P1 * cl_m - cl_import - _michaelis_menten(_M2, _K2, cl_c),
        cl_import - _michaelis_menten(_M3, _K3, cl_n),
        p["n2"] * _G2**2 / (_G2**2 + cl_n**2) - _michaelis_menten(p["m4"], p["k4"], ct_m),
        _P2 * ct_m - ct_import - _michaelis_menten(_M5, _K5, ct_c),
        ct_import - _michaelis_menten(p["m6"], _K6, ct_n),
        dark * p["p3"] - _Q2 * lit_protein - _michaelis_menten(p["m7"], _K7, cp_n),
    ]


def circadian(data: Any = None) -> jaxfit.Problem:
    """Return a plant's circadian clock, of 7 states, with 9 rate constants and 4 initial values to fit.

    This is the one-loop model of Arabidopsis by Locke, Millar and Turner (2005). Time is in hours.

    Args:
        data: A table of states under the conditions `exp1` (constant light) and `exp2` (12 hours of
            light, then 12 of darkness). By default, synthetic data of the two mRNAs.

    Returns:
        The problem. The nominal values of its parameters are those behind the synthetic data.

    Raises:
        InputError: The data cannot be read, or name a variable or condition that the model lacks.

    Example:
        >>> jaxfit.models.circadian()
        <Problem: 13 free parameters, 80 measurements>
    """
    parameters = {
        name: jaxfit.Parameter(lower, upper, scale="log", nominal=nominal)
        for name, (nominal, lower, upper) in _NOMINAL_AND_BOUNDS.items()
    }
    conditions: dict[str, dict[str, Any]] = {"exp1": {"cycling": 0}, "exp2": {"cycling": 1}}
    for name, settings in conditions.items():  # each condition has its own initial values
        for state in _ESTIMATED_STATES:
            settings[state] = f"init_{state}_{name}"
            parameters[settings[state]] = jaxfit.Parameter(0, 1, nominal=0)
    dusks_and_dawns = np.arange(_DAY / 2, _END, _DAY / 2).tolist()
    model = jaxfit.ODE(_rhs, dict.fromkeys(_STATES, 0.0), switch_times=dusks_and_dawns)
    problem = jaxfit.Problem(model, data, parameters, conditions=conditions)
    return with_synthetic_data(problem, _TIMES, ["CL_m", "CT_m"]) if data is None else problem
