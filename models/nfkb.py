"""The NF-kB regulatory module of Lipniacki, Paszek, Brasier, Luxon and Kimmel (2004). Time is in seconds."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jaxfit

from .synthetic import with_synthetic_data

_INITIAL = {
    "IKKn": 0.2,
    "IKKa": 0.0,
    "IKKi": 0.0,
    "IKKaIkBa": 0.0,
    "IKKaIkBaNFkB": 0.0,
    "NFkB": 0.0003155,
    "NFkBn": 0.0022958,
    "A20": 0.00478285,
    "A20t": 2.8697e-06,
    "IkBa": 0.00250663,
    "IkBan": 0.00343573,
    "IkBat": 2.86971e-06,
    "IkBaNFkB": 0.06,
    "IkBanNFkBn": 7.888e-05,
    "cgent": 2.86971e-06,
}
_NOMINAL = {
    "a1": 0.5,
    "a2": 0.2,
    "t1": 0.1,
    "a3": 1.0,
    "t2": 0.1,
    "c1a": 5e-7,
    "c2a": 0.0,
    "c3a": 4e-4,
    "c4a": 0.5,
    "c5a": 1e-4,
    "c6a": 2e-5,
    "c1": 5e-7,
    "c2": 0.0,
    "c3": 4e-4,
    "c4": 0.5,
    "c5": 3e-4,
    "k1": 2.5e-3,
    "k2": 0.1,
    "k3": 1.5e-3,
    "kprod": 2.5e-5,
    "kdeg": 1.25e-4,
    "kv": 5.0,
    "i1": 2.5e-3,
    "e2a": 0.01,
    "i1a": 1e-3,
    "e1a": 5e-4,
    "c1c": 5e-7,
    "c2c": 0.0,
    "c3c": 4e-4,
}
_LOWER, _UPPER = 0.99, 101  # the benchmark's bounds, in multiples of the nominal value
_MEASURED = ("NFkBn", "IkBa_cytoplasm", "A20t", "IKK_total", "IKKa", "IkBat")
_TIMES = (0, 300, 900, 1800, 2700, 3600, 4500, 5400, 6300, 7200, 9000, 10800)


def _by_name(y: Any) -> SimpleNamespace:
    return SimpleNamespace(**dict(zip(_INITIAL, y, strict=True)))


def _rhs(t: Any, y: Any, p: Any) -> list[Any]:
    x = _by_name(y)
    activation = p["Tr"] * p["k1"] * x.IKKn
    inactivation = (p["k3"] + p["Tr"] * p["k2"] * x.A20) * x.IKKa
    bind_free, bind_complex = p["a2"] * x.IKKa * x.IkBa, p["a3"] * x.IKKa * x.IkBaNFkB
    digest_free, digest_complex = p["t1"] * x.IKKaIkBa, p["t2"] * x.IKKaIkBaNFkB
    bind_cytoplasm, bind_nucleus = p["a1"] * x.IkBa * x.NFkB, p["a1"] * x.IkBan * x.NFkBn
    shuttle = p["i1a"] * x.IkBa - p["e1a"] * x.IkBan
    entry, export, release = p["i1"] * x.NFkB, p["e2a"] * x.IkBanNFkBn, p["c6a"] * x.IkBaNFkB
    change = {
        "IKKn": p["kprod"] - p["kdeg"] * x.IKKn - activation,
        "IKKa": activation
        - inactivation
        - p["kdeg"] * x.IKKa
        - (bind_free - digest_free)
        - (bind_complex - digest_complex),
        "IKKi": inactivation - p["kdeg"] * x.IKKi,
        "IKKaIkBa": bind_free - digest_free,
        "IKKaIkBaNFkB": bind_complex - digest_complex,
        "NFkB": release + digest_complex - bind_cytoplasm - entry,
        "NFkBn": p["kv"] * entry - bind_nucleus,
        "A20": p["c4"] * x.A20t - p["c5"] * x.A20,
        "A20t": p["c2"] + p["c1"] * x.NFkBn - p["c3"] * x.A20t,
        "IkBa": p["c4a"] * x.IkBat - p["c5a"] * x.IkBa - bind_free - bind_cytoplasm - shuttle,
        "IkBan": p["kv"] * shuttle - bind_nucleus,
        "IkBat": p["c2a"] + p["c1a"] * x.NFkBn - p["c3a"] * x.IkBat,
        "IkBaNFkB": bind_cytoplasm - bind_complex - release + export,
        "IkBanNFkBn": bind_nucleus - p["kv"] * export,
        "cgent": p["c2c"] + p["c1c"] * x.NFkBn - p["c3c"] * x.cgent,
    }
    return [change[name] for name in _INITIAL]


def _total(*states: str) -> Callable[..., Any]:
    """Return the observable that sums these states."""
    return lambda t, y, p: sum(getattr(_by_name(y), state) for state in states)


def nfkb(data: Any = None) -> jaxfit.Problem:
    """Return NF-kB signalling under a steady TNF stimulus, with 15 states and 26 free parameters.

    This is the model of Lipniacki, Paszek, Brasier, Luxon and Kimmel (2004). Time is in seconds.

    Args:
        data: A table of states, or of the totals `IkBa_cytoplasm` and `IKK_total`. By default, synthetic
            data.

    Returns:
        The problem. The nominal values of its parameters are those behind the synthetic data.

    Raises:
        InputError: The data cannot be read, or name a variable or condition that the model lacks.

    Example:
        >>> jaxfit.models.nfkb()
        <Problem: 26 free parameters, 72 measurements>
    """
    observables = {"IkBa_cytoplasm": _total("IkBa", "IkBaNFkB"), "IKK_total": _total("IKKn", "IKKa", "IKKi")}
    # A rate whose nominal value is 0 stays fixed.
    parameters = {
        name: jaxfit.Parameter(_LOWER * value, _UPPER * value, scale="log", nominal=value) if value else 0.0
        for name, value in _NOMINAL.items()
    }
    model = jaxfit.ODE(_rhs, _INITIAL, observables=observables)
    problem = jaxfit.Problem(model, data, parameters, conditions={"exp1": {"Tr": 1}})  # TNF is present
    return with_synthetic_data(problem, _TIMES, _MEASURED) if data is None else problem
