"""Fit dynamic models to data by global optimisation."""

from jaxfit.core.errors import InputError

__all__ = ["InputError"]
