"""Checks for the settings of algorithms and policies, to be called from `__post_init__`.

A converter takes a setting's value and name. It returns the value as a plain Python object, so that equal
settings share compiled code, or raises an InputError. `core.errors` has more, such as `as_positive`.
"""

import math
from collections.abc import Callable
from typing import Any

from jaxfit.core.errors import InputError, as_count, as_number

Converter = Callable[[Any, str], Any]


def check_settings(settings: Any, convert: Converter, *names: str, prefix: str = "") -> None:
    """Replace the named fields of the frozen dataclass `settings` with their converted values.

    Error messages put `prefix` before a name, as in "islands.interval".
    """
    for name in names:
        object.__setattr__(settings, name, convert(getattr(settings, name), prefix + name))


def check_optional_settings(settings: Any, convert: Converter, *names: str) -> None:
    """Do as `check_settings`, but leave the fields that are None."""
    check_settings(settings, convert, *(name for name in names if getattr(settings, name) is not None))


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def as_iterations(value: Any, name: str) -> int:
    """Convert a number of iterations. More than a 32-bit counter reaches means the same as never."""
    return min(as_count(value, name), 10**9)


def whole_number(minimum: int = 1, maximum: float = math.inf) -> Converter:
    """Return a converter for whole numbers within these limits."""

    def convert(value: Any, name: str) -> int:
        if as_count(value, name, minimum) > maximum:
            raise InputError(f"{name} must be at most {maximum}, not {value!r}")
        return int(value)

    return convert


def number_within(minimum: float, maximum: float = math.inf) -> Converter:
    """Return a converter for finite numbers within these limits."""
    allowed = f"at least {minimum:g}" if maximum == math.inf else f"from {minimum:g} to {maximum:g}"

    def convert(value: Any, name: str) -> float:
        number = as_number(value, name)
        if not minimum <= number <= maximum:
            raise InputError(f"{name} must be {allowed}, not {number:g}")
        return number

    return convert
