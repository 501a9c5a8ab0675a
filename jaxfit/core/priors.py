"""What is known of a parameter before the data."""

import copy
import math
from collections.abc import Callable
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


class Prior:
    """A density of one parameter on linear scale, as in `Prior("log-normal", 0, 1.5)`.

    Args:
        kind: `uniform` and `log-uniform` take two bounds. `normal`, `laplace` and `cauchy` take a location
            and a scale, and `log-normal` and `log-laplace` those of the natural logarithm. `gamma` takes a
            shape and a scale, `exponential` and `rayleigh` a scale, and `chisquare` its degrees of freedom.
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
        self._family, self._options = own.family, own.options(*self.parameters)
        if self._options["scale"] <= 0:
            raise InputError(f"{where}: the lower bound must be below the upper one")
        # The family is that of log(x) / `_unit`, or of x itself where that is 0.
        self._unit, self._on_linear_scale = float(own.of_logarithm), True
        self._log_mass = 0.0  # within the bounds, where it is normalised to them
        self._follows_bounds = self._is_truncated = False

    @classmethod
    def _over_bounds(cls, lower: float, upper: float) -> "Prior":
        """The uniform one that is implied where none is stated."""
        prior = cls("uniform", lower, upper)
        prior._follows_bounds = True
        return prior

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
        if self._family == "uniform":
            low, high = self.parameters if self._on_linear_scale else self._outer(np.array(self.parameters))
            return float(low), float(high)
        return 0.0 if self._unit or "loc" not in self._options else -math.inf, math.inf

    def _of_logarithm(self, base: float) -> "Prior":
        """The same density, but of the parameter's logarithm."""
        changed = copy.copy(self)
        changed._unit, changed._on_linear_scale = math.log(base), False
        return changed

    def _within(self, lower: float, upper: float) -> "Prior":
        """Normalised to these bounds."""
        first, last, _ = self._shares(lower, upper)
        if first == last:
            raise InputError(f"{self} has nothing within the bounds {lower:g} to {upper:g}")
        changed = copy.copy(self)
        changed._log_mass, changed._is_truncated = math.log(abs(last - first)), True
        return changed

    def _outer(self, inner: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(self._unit * inner) if self._unit else inner

    def _shares(self, lower: float, upper: float) -> tuple[float, float, Any]:
        """Of the bounds, with the inverse function. They count from the nearer tail, for precision."""
        from scipy import stats

        family, ends = getattr(stats, self._family)(**self._options), np.array([lower, upper])
        with np.errstate(divide="ignore"):
            ends = np.log(np.maximum(ends, 0)) / self._unit if self._unit else ends
        share, inverse = (family.sf, family.isf) if ends[0] > family.median() else (family.cdf, family.ppf)
        return share(ends[0]), share(ends[1]), inverse

    def _quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        first, last, inverse = self._shares(lower, upper)
        return self._outer(inverse(without_tails(shares, first, last)))
