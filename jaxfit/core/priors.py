"""Prior densities of one parameter: their kinds, supports and quantiles."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxfit.core.distributions import without_tails
from jaxfit.core.errors import InputError, as_number, as_positive, unknown


class _PriorKind(NamedTuple):
    """How a kind of prior is stated, and which distribution of SciPy it is."""

    arguments: tuple[str, ...]
    family: str  # the name in `scipy.stats`
    options: Callable[..., dict[str, float]]  # turns the arguments into SciPy's
    of_logarithm: bool = False  # whether the family describes the parameter's natural logarithm


def _shifted(location: float, scale: float) -> dict[str, float]:
    return {"loc": location, "scale": scale}


KINDS = {
    "uniform": _PriorKind(("lower", "upper"), "uniform", lambda a, b: _shifted(a, b - a)),
    "normal": _PriorKind(("mean", "sd"), "norm", _shifted),
    "laplace": _PriorKind(("location", "scale"), "laplace", _shifted),
    "cauchy": _PriorKind(("location", "scale"), "cauchy", _shifted),
    "log-uniform": _PriorKind(
        ("lower", "upper"), "uniform", lambda a, b: _shifted(math.log(a), math.log(b / a)), of_logarithm=True
    ),
    "log-normal": _PriorKind(("mean", "sd"), "norm", _shifted, of_logarithm=True),
    "log-laplace": _PriorKind(("location", "scale"), "laplace", _shifted, of_logarithm=True),
    "gamma": _PriorKind(("shape", "scale"), "gamma", lambda shape, scale: {"a": shape, "scale": scale}),
    "exponential": _PriorKind(("scale",), "gamma", lambda scale: {"a": 1, "scale": scale}),
    "chisquare": _PriorKind(("degrees",), "gamma", lambda degrees: {"a": degrees / 2, "scale": 2}),
    "rayleigh": _PriorKind(("scale",), "rayleigh", lambda scale: {"scale": scale}),
}


@dataclass(frozen=True, kw_only=True)
class Density:
    """A prior in the form in which it is computed.

    Attributes:
        family: The name of a distribution in `scipy.stats`.
        options: Its arguments.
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

    def to_linear(self, values: np.ndarray) -> np.ndarray:
        """Turn values of the family's variable into values of the parameter."""
        with np.errstate(over="ignore"):
            return np.exp(self.log_unit * values) if self.log_unit else values

    def tail_shares(self, lower: float, upper: float) -> tuple[float, float, Any]:
        """Return the cumulative probability at each bound, and the function that inverts it.

        If both bounds lie above the median, the probabilities count from the upper tail, for precision.
        """
        from scipy import stats

        family, ends = getattr(stats, self.family)(**self.options), np.array([lower, upper])
        with np.errstate(divide="ignore"):
            ends = np.log(np.maximum(ends, 0)) / self.log_unit if self.log_unit else ends
        share, inverse = (family.sf, family.isf) if ends[0] > family.median() else (family.cdf, family.ppf)
        return share(ends[0]), share(ends[1]), inverse


class Prior:
    """A prior density of one parameter, on linear scale.

    The objective `"posterior"` adds its negative logarithm to the negative log-likelihood. Give it as the
    `prior` of a `Parameter`, or in the place of a whole parameter, whose starts are then drawn from it too.

    Args:
        kind: `uniform` and `log-uniform` take two bounds. `normal`, `laplace` and `cauchy` take a location
            and a scale, and `log-normal` and `log-laplace` those of the natural logarithm. `gamma` takes a
            shape and a scale, `exponential` and `rayleigh` a scale, and `chisquare` its degrees of freedom.
        *parameters: Those numbers, in that order.

    Attributes:
        density: The prior as jaxfit's own modules see it. It may change between releases.

    Raises:
        InputError: If the kind is unknown, takes more or fewer numbers, or one of them is out of range.

    Example:
        >>> prior = jaxfit.Prior("log-normal", 0, 1.5)
        >>> prior.lower, prior.upper
        (0.0, inf)
        >>> jaxfit.Parameter(0.01, 100, scale="log", prior=prior).prior
        Prior('log-normal', 0.0, 1.5)
    """

    def __init__(self, kind: str, *parameters: float) -> None:
        if not isinstance(kind, str) or kind not in KINDS:
            raise unknown("prior", kind, KINDS)
        spec, label = KINDS[kind], f"the prior {kind!r}"
        names = spec.arguments
        if len(parameters) != len(names):
            raise InputError(f"{label} takes {' and '.join(names)}, not {len(parameters)} numbers")

        def checked(name: str, value: float) -> float:
            may_be_negative = kind == "uniform" or name in ("mean", "location")
            check = as_number if may_be_negative else as_positive
            return check(value, f"{label}: {name}")

        self.kind, self.parameters = kind, tuple(map(checked, names, parameters))
        options = spec.options(*self.parameters)
        if options["scale"] <= 0:
            raise InputError(f"{label}: the lower bound must be below the upper one")
        self.density = Density(family=spec.family, options=options, log_unit=float(spec.of_logarithm))

    def __repr__(self) -> str:
        return f"Prior({self.kind!r}, {', '.join(map(repr, self.parameters))})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.kind, self.parameters))

    @property
    def lower(self) -> float:
        """The least value at which it has any density."""
        return self._support[0]

    @property
    def upper(self) -> float:
        """The greatest value at which it has any density."""
        return self._support[1]

    @property
    def _support(self) -> tuple[float, float]:
        density = self.density
        if density.family == "uniform":
            bounds = np.array(self.parameters)
            low, high = bounds if density.on_linear_scale else density.to_linear(bounds)
            return float(low), float(high)
        is_positive = density.log_unit or density.family in ("gamma", "rayleigh")
        return (0.0 if is_positive else -math.inf), math.inf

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
