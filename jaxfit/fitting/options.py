"""The options of a fit, as one record from the public calls and the command line to the search."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxfit.algorithms.registry import name_of
from jaxfit.core.errors import InputError, as_count
from jaxfit.runtime.driver.budget import Budget

MAX_ISLANDS = 2**16


class AlgorithmSpec(NamedTuple):
    """What searches. A stored run goes on only with the same."""

    algorithm: Any  # a name, or an optimiser of optax
    settings: Mapping[str, Any]
    starts: int | None
    refine: bool
    islands: int | None

    @property
    def name(self) -> str:
        return name_of(self.algorithm)


class FitOptions(NamedTuple):
    """The options of `jaxfit.fit`, as the user gave them. Its docstring explains them."""

    algorithm: Any = "auto"
    settings: Mapping[str, Any] | None = None
    starts: int | None = None
    refine: bool = False
    islands: int | None = None
    start: Any = None
    fix: Mapping[str, float] | None = None
    bounds: Mapping[str, tuple[float, float]] | None = None
    seed: int = 0
    max_evals: int | None = None
    max_time: float | None = None
    target: float | None = None
    out: str | os.PathLike[str] | None = None
    resume: bool = False
    progress: bool | None = None


class SearchOptions(NamedTuple):
    """Those of the `FitOptions` that the search needs, after they have been checked."""

    spec: AlgorithmSpec
    seed: int
    budget: Budget
    out: str | os.PathLike[str] | None
    resume: bool
    progress: bool | None


def checked_options(options: FitOptions) -> SearchOptions:
    budget = Budget.checked(options.max_evals, options.max_time, options.target)
    settings = checked_settings(options.settings)
    for name, flag in (("refine", options.refine), ("resume", options.resume)):
        if not isinstance(flag, bool):
            raise InputError(f"{name} must be True or False, not {flag!r}")
    if options.resume and options.out is None:
        raise InputError("resume goes on from a folder; name that as out")
    name_of(options.algorithm)  # it raises for what is no algorithm
    starts = None if options.starts is None else as_count(options.starts, "starts")
    islands = None if options.islands is None else as_count(options.islands, "islands")
    if islands is not None and islands > MAX_ISLANDS:
        raise InputError(f"islands must be at most {MAX_ISLANDS}, not {islands}")
    spec = AlgorithmSpec(options.algorithm, settings, starts, options.refine, islands)
    return SearchOptions(
        spec, as_count(options.seed, "seed", 0), budget, options.out, options.resume, options.progress
    )


def checked_settings(settings: Any) -> dict[str, Any]:
    if settings is None:
        return {}
    if not isinstance(settings, Mapping):
        raise InputError(f"settings must map names to values, as in {{'population': 50}}, not {settings!r}")
    return {str(key): value for key, value in settings.items()}
