"""What is measured: a formula of the model's variables, and its noise."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from jaxfit.core.errors import InputError, as_number, unknown
from jaxfit.formulas.instants import with_exact_times
from jaxfit.formulas.parse import parse
from jaxfit.formulas.tree import Formula, number, substitute, symbol

DISTRIBUTIONS = ("normal", "laplace", "negative_binomial")
TRANSFORMS = ("linear", "log", "log10")


@dataclass(frozen=True)
class Observable:
    """A measured quantity and its noise. Formulas are text in PEtab's language, and are never run as Python.

    Attributes:
        formula: Of the model's states and observables, of parameters, and of `time`. By default, the
            model's variable of the same name.
        noise: A number or a formula, which may name the observable itself: the standard deviation, the
            scale of a Laplace distribution, or the dispersion r of a negative binomial, whose variance is
            mean + mean² / r. An SD in the data goes before it. Without either, it is 1.
        distribution: `"normal"`, `"laplace"` or `"negative_binomial"`.
        transform: `"log"` or `"log10"` puts the noise on that scale.
    """

    formula: Any = None
    _: KW_ONLY
    noise: Any = None
    distribution: str = "normal"
    transform: str = "linear"

    def __post_init__(self) -> None:
        if self.distribution not in DISTRIBUTIONS:
            raise unknown("distribution", self.distribution, DISTRIBUTIONS, "Observable")
        if self.transform not in TRANSFORMS:
            raise unknown("transform", self.transform, TRANSFORMS, "Observable")
        if self.distribution == "negative_binomial" and self.transform != "linear":
            raise InputError("Observable: counts with a negative binomial distribution take no transform")
        if self.distribution == "negative_binomial" and self.noise is None:
            raise InputError("Observable: a negative binomial distribution needs its dispersion, as `noise`")


def parsed(given: Any, variables: tuple[str, ...]) -> dict[str, Observable]:
    """With formulas in place of text. A bare formula stands for an `Observable`."""
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise InputError("observables must map names to formulas, as in {'total': 'scale * (A + B)'}")
    if "time" in given:
        raise InputError("observables: 'time' names the time column of the data; call the variable otherwise")
    found = {}
    for name, spec in given.items():
        own, where = spec if isinstance(spec, Observable) else Observable(spec), f"the observable {name!r}"
        if own.formula is None and name not in variables:
            raise InputError(f"{unknown('variable', name, variables, 'observables')} Or give it a formula.")
        formula = symbol(name) if own.formula is None else _formula(own.formula, where, variables)
        noise = None if own.noise is None else _formula(own.noise, f"the noise of {name!r}", variables)
        if noise is not None and not isinstance(own.noise, Formula):
            noise = substitute(noise, {symbol(name): formula})
        found[name] = replace(own, formula=formula, noise=noise)
    return found


def formulas_of(observables: Iterable[Observable]) -> list[Formula]:
    """Of those that are `parsed`, with the formulas of their noise."""
    return [part for own in observables for part in (own.formula, own.noise) if part]


def _formula(spec: Any, where: str, known: Container[str]) -> Formula:
    if isinstance(spec, Formula):
        return spec
    return (
        with_exact_times(parse(spec, where, known))
        if isinstance(spec, str)
        else number(as_number(spec, f"{where}, if it is no text,"))
    )
