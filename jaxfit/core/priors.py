"""What is known of a parameter before the data."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxfit.core.distributions import without_tails
from jaxfit.core.errors import InputError, as_number, as_positive, unknown


class _Kind(NamedTuple):
    arguments: tuple[str, ...]
    family: str  # in `scipy.stats`
    options: Callable[..., dict[str, float]]
    of_logarithm: bool = False


def _shifted(location: float, scale: float) -> dict[str, float]:
    return {"loc": location, "scale": scale}


KINDS = {
    "uniform": _Kind(("lower", "upper"), "uniform", lambda a, b: _shifted(a, b - a)),
    "normal": _Kind(("mean", "sd"), "norm", _shifted),
    "laplace": _Kind(("location", "scale"), "laplace", _shifted),
    "cauchy": _Kind(("location", "scale"), "cauchy", _shifted),
    "log-uniform": _Kind(
        ("lower", "upper"), "uniform", lambda a, b: _shifted(math.log(a), math.log(b / a)), True
    ),
    "log-normal": _Kind(("mean", "sd"), "norm", _shifted, True),
    "log-laplace": _Kind(("location", "scale"), "laplace", _shifted, True),
    "gamma": _Kind(("shape", "scale"), "gamma", lambda shape, scale: {"a": shape, "scale": scale}),
    "exponential": _Kind(("scale",), "gamma", lambda scale: {"a": 1, "scale": scale}),
    "chisquare": _Kind(("degrees",), "gamma", lambda degrees: {"a": degrees / 2, "scale": 2}),
    "rayleigh": _Kind(("scale",), "rayleigh", lambda scale: {"scale": scale}),
}


@dataclass(frozen=True, kw_only=True)
class Density:
    """A prior in the form in which it is computed.

    Attributes:
        family, options: The name of a distribution in `scipy.stats`, and its arguments.
        log_unit: The family is the distribution of log(x) / `log_unit`, or of x itself where this is 0.
        on_linear_scale: Whether it is a density of x. Otherwise it is one of that logarithm, as PEtab's
            priors on a parameter's scale are, and lacks the Jacobian of the transformation.
        is_truncated: Whether it is normalised to the parameter's bounds.
        log_mass: The logarithm of the mass within those bounds, or 0 if it is not truncated.
        follows_bounds: Whether the user has stated no prior, so that this uniform one moves with the bounds.
    """

    family: str
    options: dict[str, float]
    log_unit: float
    on_linear_scale: bool = True
    is_truncated: bool = False
    log_mass: float = 0.0
    follows_bounds: bool = False

    def to_linear(self, inner: np.ndarray) -> np.ndarray:
        """Turn values of the family's variable into values of the parameter."""
        with np.errstate(over="ignore"):
            return np.exp(self.log_unit * inner) if self.log_unit else inner

    def tail_shares(self, lower: float, upper: float) -> tuple[float, float, Any]:
        """Return the cumulative probability at each bound, and the function that inverts it.

        They count from the nearer tail, for precision.
        """
        from scipy import stats

        family, ends = getattr(stats, self.family)(**self.options), np.array([lower, upper])
        with np.errstate(divide="ignore"):
            ends = np.log(np.maximum(ends, 0)) / self.log_unit if self.log_unit else ends
        share, inverse = (family.sf, family.isf) if ends[0] > family.median() else (family.cdf, family.ppf)
        return share(ends[0]), share(ends[1]), inverse


class Prior:
    """A density of one parameter on linear scale, as in `Prior("log-normal", 0, 1.5)`.

    Args:
        kind: `uniform` and `log-uniform` take two bounds. `normal`, `laplace` and `cauchy` take a location
            and a scale, and `log-normal` and `log-laplace` those of the natural logarithm. `gamma` takes a
            shape and a scale, `exponential` and `rayleigh` a scale, and `chisquare` its degrees of freedom.

    Attributes:
        density: The prior as jaxfit's own modules see it. It may change between releases.
    """

    def __init__(self, kind: str, *parameters: float) -> None:
        if not isinstance(kind, str) or kind not in KINDS:
            raise unknown("prior", kind, KINDS)
        own, where = KINDS[kind], f"the prior {kind!r}"
        if len(parameters) != len(own.arguments):
            raise InputError(f"{where} takes {' and '.join(own.arguments)}, not {len(parameters)} numbers")
        signed = ("mean", "location", *(own.arguments if kind == "uniform" else ()))
        self.kind = kind
        self.parameters = tuple(
            (as_number if name in signed else as_positive)(value, f"{where}: {name}")
            for name, value in zip(own.arguments, parameters, strict=True)
        )
        options = own.options(*self.parameters)
        if options["scale"] <= 0:
            raise InputError(f"{where}: the lower bound must be below the upper one")
        self.density = Density(family=own.family, options=options, log_unit=float(own.of_logarithm))

    def __repr__(self) -> str:
        return f"Prior({self.kind!r}, {', '.join(map(repr, self.parameters))})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.kind, self.parameters))

    @property
    def lower(self) -> float:
        return self._support[0]

    @property
    def upper(self) -> float:
        return self._support[1]

    @property
    def _support(self) -> tuple[float, float]:
        density = self.density
        if density.family == "uniform":
            bounds = np.array(self.parameters)
            low, high = bounds if density.on_linear_scale else density.to_linear(bounds)
            return float(low), float(high)
        return 0.0 if density.log_unit or "loc" not in density.options else -math.inf, math.inf

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        """Return quantiles within the bounds, without the outermost tails, for drawing starts."""
        first, last, inverse = self.density.tail_shares(lower, upper)
        return self.density.to_linear(inverse(without_tails(shares, first, last)))


def implied_prior(lower: float, upper: float) -> Prior:
    """Return the uniform prior that is implied where none is stated."""
    return _with_density(Prior("uniform", lower, upper), follows_bounds=True)


def of_logarithm(prior: Prior, base: float) -> Prior:
    """Return the same density, but of the parameter's logarithm to that base."""
    return _with_density(prior, log_unit=math.log(base), on_linear_scale=False)


def truncated(prior: Prior, lower: float, upper: float) -> Prior:
    """Return the prior normalised to these bounds."""
    first, last, _ = prior.density.tail_shares(lower, upper)
    if first == last:
        raise InputError(f"{prior} has nothing within the bounds {lower:g} to {upper:g}")
    return _with_density(prior, log_mass=math.log(abs(last - first)), is_truncated=True)


def _with_density(prior: Prior, **changes: Any) -> Prior:
    changed = copy.copy(prior)
    changed.density = replace(prior.density, **changes)
    return changed
