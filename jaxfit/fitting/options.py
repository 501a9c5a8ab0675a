"""The options of a fit, as one record from the public calls and the command line to the search."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxfit.algorithms.registry import name_of
from jaxfit.core.errors import InputError, as_count
from jaxfit.runtime.driver.budget import Budget

MAX_ISLANDS = 2**16


class AlgorithmSpec(NamedTuple):
    """The options that choose the algorithm. A stored run goes on only if they are unchanged."""

    algorithm: Any  # a name, or an optimiser of optax
    settings: Mapping[str, Any]
    starts: int | None
    refine: bool
    islands: int | None

    @property
    def name(self) -> str:
        return name_of(self.algorithm)


class FitOptions(NamedTuple):
    """The options of `jaxfit.fit`, whose docstring explains them."""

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
    time_limit: float | None = None
    out: str | os.PathLike[str] | None = None
    resume: bool = False
    progress: bool | None = None

    @property
    def spec(self) -> AlgorithmSpec:
        return AlgorithmSpec(self.algorithm, self.settings or {}, self.starts, self.refine, self.islands)

    @property
    def budget(self) -> Budget:
        return Budget.checked(self.max_evals, self.max_time, self.target, self.time_limit)

    def checked(self) -> "FitOptions":
        """Raise if an option of the search is wrong, and return a copy in which the counts are integers."""
        Budget.checked(self.max_evals, self.max_time, self.target, self.time_limit)
        settings = checked_settings(self.settings)
        for name, flag in (("refine", self.refine), ("resume", self.resume)):
            if not isinstance(flag, bool):
                raise InputError(f"{name} must be True or False, not {flag!r}")
        if self.resume and self.out is None:
            raise InputError("resume goes on from a folder; name that as out")
        name_of(self.algorithm)  # it raises for what is no algorithm
        starts = None if self.starts is None else as_count(self.starts, "starts")
        islands = None if self.islands is None else as_count(self.islands, "islands")
        if islands is not None and islands > MAX_ISLANDS:
            raise InputError(f"islands must be at most {MAX_ISLANDS}, not {islands}")
        seed = as_count(self.seed, "seed", 0)
        return self._replace(settings=settings, starts=starts, islands=islands, seed=seed)


def checked_settings(settings: Any) -> dict[str, Any]:
    if settings is None:
        return {}
    if not isinstance(settings, Mapping):
        raise InputError(f"settings must map names to values, as in {{'population': 50}}, not {settings!r}")
    return {str(key): value for key, value in settings.items()}
