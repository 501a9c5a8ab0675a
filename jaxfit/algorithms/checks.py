"""Checks of settings that the methods share."""

from typing import Any

from jaxfit.core.errors import InputError, as_count


def require_flags(method: Any, *names: str) -> None:
    for name in names:
        if not isinstance(value := getattr(method, name), bool):
            raise InputError(f"{name} must be true or false, not {value!r}")


def as_count_up_to(value: Any, what: str, most: int) -> int:
    if as_count(value, what) > most:
        raise InputError(f"{what} must be at most {most}, not {value!r}")
    return int(value)
