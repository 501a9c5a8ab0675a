"""Parameters by name: what a user declares, checked."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from jaxfit.core.distributions import MOST_DECADES, Distribution, LogNormal, LogUniform, Normal, Uniform
from jaxfit.core.errors import InputError, as_number, as_positive, unknown
from jaxfit.core.priors import Prior, implied_prior, truncated

SCALES = ("linear", "log")


@dataclass(frozen=True)
class Parameter:
    """One parameter of a problem. Every value is on linear scale, but for `typical`.

    Attributes:
        lower, upper: Bounds that no search leaves. Equal bounds fix the parameter.
        scale: `"linear"`, or `"log"` to search in its decadic logarithm. Given a `distribution`, the
            lower bound may then be 0, which is never reached.
        start: Where the first search begins. Without it, searches begin at random.
        nominal: The value for `evaluate` and `simulate` where none is given. By default it is
            `start`, or else the median of the start distribution.
        distribution: Where random starts are drawn. By default, evenly on `scale` within the bounds.
        typical: The size of a large change (in decades on log scale). By default, the width of the
            start distribution.
        prior: A `Prior`, which the objective `"posterior"` adds to the negative log-likelihood.
        integer: Whether a search tries whole numbers only. With the bounds 0 and 1, it is a switch.
    """

    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    scale: str = "linear"
    start: float | None = None
    nominal: float | None = None
    distribution: Distribution | Prior | None = None
    typical: float | None = None
    prior: Prior | None = None
    integer: bool = False

    @property
    def fixed(self) -> bool:
        return self.lower == self.upper


ParameterSpec = Parameter | Distribution | Prior | tuple[float, float] | float


def start_quantiles(parameter: Parameter, shares: np.ndarray) -> np.ndarray:
    """Quantiles of the start distribution within the bounds, on linear scale."""
    lower, upper = parameter.lower, parameter.upper
    distribution = parameter.distribution
    if distribution is None:
        distribution = (LogUniform if parameter.scale == "log" else Uniform)(lower, upper)
    return np.clip(distribution.quantiles(shares, lower, upper), lower, upper)


def nominal_value(parameter: Parameter) -> float:
    if parameter.fixed:
        return parameter.lower
    given = parameter.start if parameter.nominal is None else parameter.nominal
    if given is not None:
        return given
    median = float(start_quantiles(parameter, np.array([0.5]))[0])
    return float(round(median)) if parameter.integer else median


def declare(specs: Mapping[str, ParameterSpec]) -> dict[str, Parameter]:
    """Turn each of the short ways to state a parameter into a checked `Parameter`."""
    if not isinstance(specs, Mapping):
        raise InputError("parameters must map names to bounds, as in {'k': (0.1, 10)}")
    for name in specs:
        if not isinstance(name, str) or not name:
            raise InputError(f"a parameter's name must be text, not {name!r}")
    return {name: _checked(name, _expand(name, spec)) for name, spec in specs.items()}


def revise(
    parameters: Mapping[str, Parameter],
    fix: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
) -> dict[str, Parameter]:
    """Fix or re-bound some parameters. New bounds also set a fixed parameter free."""
    fix, bounds = _by_name(fix, "fix", "1.5"), _by_name(bounds, "bounds", "(0.1, 10)")
    require_known(fix, parameters, "fix")
    require_known(bounds, parameters, "bounds")
    revised = dict(parameters)
    for name, pair in bounds.items():
        if name in fix:
            raise InputError(f"parameter {name!r} is both fixed and given bounds")
        revised[name] = _rebounded(name, parameters[name], *_pair(name, pair))
    for name, given in fix.items():
        value = as_number(given, f"the fixed value of {name!r}")
        prior = parameters[name].prior
        kept = None if prior is None or prior.density.follows_bounds else prior
        revised[name] = _checked(name, Parameter(value, value, prior=kept, integer=parameters[name].integer))
    return revised


def with_start(parameters: Mapping[str, Parameter], values: Mapping[str, float]) -> dict[str, Parameter]:
    """Begin at earlier values. Bounds may have changed since, so the values are brought within them."""
    require_known(values, parameters, "start")
    started = dict(parameters)
    for name, value in values.items():
        old = parameters[name]
        inside = min(max(as_number(value, f"the start value of {name!r}"), old.lower), old.upper)
        if inside != 0 or old.scale != "log":  # 0 has no logarithm to begin at
            started[name] = replace(old, start=float(round(inside)) if old.integer else inside)
    return started


def require_known(names: Iterable[str], parameters: Mapping[str, Parameter], where: str) -> None:
    for name in names:
        if name not in parameters:
            raise unknown("parameter", name, parameters, where)


def _by_name(given: Any, what: str, example: str) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{what} must map names to values, as in {{'k': {example}}}, not {given!r}")
    return given or {}


def _rebounded(name: str, old: Parameter, lower: float, upper: float) -> Parameter:
    start = old.start if old.start is not None and lower <= old.start <= upper else None
    spread = old.distribution
    if spread is not None and not max(spread.lower, lower) < min(spread.upper, upper):
        spread = None
    nominal = old.lower if old.fixed else old.nominal
    revised = replace(old, lower=lower, upper=upper, start=start, nominal=nominal, distribution=spread)
    if old.prior is not None and old.prior.density.follows_bounds and 0 < upper - lower < math.inf:
        revised = replace(revised, prior=implied_prior(lower, upper))
    elif old.prior is not None and old.prior.density.is_truncated and lower < upper:
        revised = replace(revised, prior=truncated(old.prior, lower, upper))
    return _checked(name, revised)


def _pair(name: str, pair: Any) -> tuple[float, float]:
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"parameter {name!r}: bounds must be a pair (lower, upper), not {pair!r}")
    lower, upper = (as_number(bound, f"parameter {name!r}: a bound", finite=False) for bound in pair)
    return lower, upper


def _expand(name: str, spec: Any) -> Parameter:
    if isinstance(spec, Parameter):
        return spec
    if isinstance(spec, Normal | LogNormal):
        return Parameter(spec.lower, spec.upper, scale=spec.scale, distribution=spec)
    if isinstance(spec, Prior):
        return Parameter(spec.lower, spec.upper, distribution=spec, prior=spec)
    if isinstance(spec, Uniform | LogUniform):
        return Parameter(spec.lower, spec.upper, scale=spec.scale)
    if isinstance(spec, tuple | list) or getattr(spec, "ndim", 0) > 0:
        return Parameter(*_pair(name, spec))
    value = as_number(spec, f"parameter {name!r}, if it is not a pair of bounds or a Parameter,")
    return Parameter(value, value)


def _checked(name: str, parameter: Parameter) -> Parameter:
    where = f"parameter {name!r}"
    lower, upper = _pair(name, (parameter.lower, parameter.upper))
    if lower > upper:
        raise InputError(f"{where}: the lower bound {lower:g} is above the upper bound {upper:g}")
    if (prior := parameter.prior) is not None:
        if not isinstance(prior, Prior):
            raise InputError(f"{where}: prior must be a jaxfit.Prior, as in Prior('normal', 0, 1)")
        if max(lower, prior.lower) > min(upper, prior.upper):
            raise InputError(f"{where}: {prior} has nothing within the bounds {lower:g} to {upper:g}")
        lower, upper = max(lower, prior.lower), min(upper, prior.upper)
    if not isinstance(parameter.integer, bool | np.bool):
        raise InputError(f"{where}: integer must be True or False, not {parameter.integer!r}")
    if parameter.integer:
        lower, upper = _whole_bounds(where, parameter, lower, upper)
    if parameter.scale not in SCALES:
        raise unknown("scale", parameter.scale, SCALES, where)
    if parameter.scale == "log" and lower <= 0:
        if parameter.distribution is None or lower not in (0, -math.inf) or upper <= 0:
            raise InputError(f"{where}: on log scale the lower bound must be above 0, not {lower:g}")
        lower = 0.0
    if lower == upper:
        as_number(lower, f"{where}: the fixed value")
    elif parameter.distribution is not None:
        _check_distribution(where, parameter.distribution, lower, upper)
    elif math.isinf(upper - lower):
        raise InputError(f"{where}: give finite bounds, or a distribution to draw starts from")
    start, nominal, typical = parameter.start, parameter.nominal, parameter.typical
    if start is not None and not lower <= (start := as_number(start, f"{where}: start")) <= upper:
        raise InputError(f"{where}: the start value {start:g} is outside the bounds {lower:g} to {upper:g}")
    if parameter.scale == "log" and lower == 0:
        if start == 0:
            raise InputError(f"{where}: on log scale the start value must be above 0")
        if isinstance(parameter.distribution, Uniform) and parameter.distribution.lower <= 0:
            raise InputError(f"{where}: on log scale the lower bound or the distribution must begin above 0")
    return replace(
        parameter,
        lower=lower,
        upper=upper,
        integer=bool(parameter.integer),
        start=start,
        nominal=None if nominal is None else as_number(nominal, f"{where}: nominal"),
        typical=None if typical is None else as_positive(typical, f"{where}: typical"),
    )


def _whole_bounds(where: str, parameter: Parameter, lower: float, upper: float) -> tuple[float, float]:
    if parameter.scale == "log":
        raise InputError(f"{where}: an integer is searched on linear scale")
    for what, given in (("start", parameter.start), ("nominal", parameter.nominal)):
        if given is not None and as_number(given, f"{where}: {what}") % 1:
            raise InputError(f"{where}: the {what} value of an integer must be whole, not {given}")
    if np.ceil(lower) > np.floor(upper):
        within = f"{lower:g} is not one" if lower == upper else f"there is none from {lower:g} to {upper:g}"
        raise InputError(f"{where} is an integer, and {within}")
    return float(np.ceil(lower)) + 0.0, float(np.floor(upper)) + 0.0  # the sums turn -0 into 0


def _check_distribution(where: str, distribution: Any, lower: float, upper: float) -> None:
    if not isinstance(distribution, Distribution | Prior):
        raise InputError(
            f"{where}: distribution must be a Uniform, LogUniform, Normal, LogNormal or Prior of jaxfit"
        )
    low, high = distribution.lower, distribution.upper
    if isinstance(distribution, Normal | LogNormal):
        mean = as_number(distribution.mean, f"{where}: the distribution's mean")
        as_positive(distribution.sd, f"{where}: the distribution's sd")
        if isinstance(distribution, LogNormal) and abs(mean) >= MOST_DECADES:
            raise InputError(f"{where}: the mean of a LogNormal is a decadic logarithm, so not {mean:g}")
    elif not isinstance(distribution, Prior):
        check = as_positive if isinstance(distribution, LogUniform) else as_number
        low, high = (check(end, f"{where}: an end of the distribution") for end in (low, high))
    if not max(low, lower) < min(high, upper):
        raise InputError(f"{where}: {distribution} has nothing within the bounds {lower:g} to {upper:g}")
