"""Checks for the settings of algorithms and policies.

A setting is a field of a frozen dataclass, and its annotation says what is allowed:

    tolerance: Positive = 1e-8
    population: Annotated[int, whole_number(4)] | None = None

`Annotated` lists converters. A converter takes a setting's value and name. It returns the value as a plain
Python object, so that equal settings share compiled code, or raises an InputError.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Union, get_args, get_origin

from jaxfit.core.errors import InputError, as_count, as_number, as_positive, unknown

Converter = Callable[[Any, str], Any]


class CheckedSettings:
    """A base for frozen dataclasses, which applies the converters in the annotations of their fields.

    A subclass that only changes a default keeps the converters of its base class. A check that involves
    several settings belongs in an override of `__post_init__`, after the call of this one.
    """

    _prefix: ClassVar[str] = ""  # stands before a setting's name in error messages

    def __post_init__(self) -> None:
        for base in reversed(type(self).__mro__):
            for name, annotation in inspect.get_annotations(base).items():
                if get_origin(annotation) is Union:  # as in `Count | None`
                    self._convert_unless_none(name, *get_args(get_args(annotation)[0])[1:])
                elif get_origin(annotation) is Annotated:
                    self._convert(name, *get_args(annotation)[1:])

    def _convert(self, name: str, *converters: Converter) -> None:
        for convert in filter(callable, converters):  # an annotation may also hold a `StoredAs`
            object.__setattr__(self, name, convert(getattr(self, name), self._prefix + name))

    def _convert_unless_none(self, name: str, *converters: Converter) -> None:
        if getattr(self, name) is not None:
            self._convert(name, *converters)


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def as_iterations(value: Any, name: str) -> int:
    """Convert a number of iterations. More than a 32-bit counter reaches means the same as never."""
    return min(as_count(value, name), 10**9)


def at_most(maximum: float) -> Converter:
    """Return a converter that sets an upper limit for the number from an earlier converter."""

    def convert(value: Any, name: str) -> Any:
        if value > maximum:
            raise InputError(f"{name} must be at most {maximum}, not {value!r}")
        return value

    return convert


def whole_number(minimum: int) -> Converter:
    """Return a converter for whole numbers from `minimum` on."""
    return lambda value, name: as_count(value, name, minimum)


def number_within(minimum: float, maximum: float = math.inf) -> Converter:
    """Return a converter for finite numbers within these limits."""
    allowed = f"at least {minimum:g}" if maximum == math.inf else f"from {minimum:g} to {maximum:g}"

    def convert(value: Any, name: str) -> float:
        number = as_number(value, name)
        if not minimum <= number <= maximum:
            raise InputError(f"{name} must be {allowed}, not {number:g}")
        return number

    return convert


def one_of(kind: str, choices: Sequence[str]) -> Converter:
    """Return a converter for one of `choices`. Error messages call the value a `kind`."""

    def convert(value: Any, name: str) -> str:
        if not isinstance(value, str) or value not in choices:
            raise unknown(kind, value, choices, "" if name.endswith(kind) else name)
        return value

    return convert


Flag = Annotated[bool, as_flag]
Count = Annotated[int, as_count]  # at least 1
Iterations = Annotated[int, as_iterations]
Positive = Annotated[float, as_positive]
NonNegative = Annotated[float, number_within(0)]
Share = Annotated[float, number_within(0, 1)]
