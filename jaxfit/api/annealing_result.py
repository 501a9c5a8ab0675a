"""What `anneal` returns. Pickled results name this module, so the class must stay here."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxfit.core.result import Result

_LONGEST_STATE = 2000  # characters that are printed


@dataclass(frozen=True, kw_only=True)
class AnnealResult(Result):
    """What `anneal` has found. It is a `Result` with a best state in place of named parameters.

    Attributes:
        best_state: The state with the energy `best_value`, or None if no evaluation succeeded.

    Example:
        >>> result = jaxfit.anneal(abs, 5, lambda n, rng: n + int(rng.choice([-1, 1])), max_evals=500)
        >>> result.best_state, result.stop_reason
        (0, 'max_evals')
        >>> list(result.history.columns)
        ['step', 'replica', 'target_ratio', 'observed_ratio', 'temperature']
    """

    best_state: Any
    _steps: np.ndarray = field(repr=False)  # at which the windows ended
    _history: np.ndarray = field(repr=False)  # [window, (target, observed, temperature), replica]

    @property
    def x(self) -> Any:
        """The best state, under SciPy's name."""
        return self.best_state

    @functools.cached_property
    def history(self) -> Any:
        """A DataFrame with a row for each replica and each of the last 300 windows of steps.

        `target_ratio` is the share of moves that the method meant to accept in that window, and
        `observed_ratio` the share that it did accept.
        """
        import pandas

        windows, _, replicas = self._history.shape
        columns = {"step": np.repeat(self._steps, replicas), "replica": np.tile(np.arange(replicas), windows)}
        names = "target_ratio", "observed_ratio", "temperature"
        return pandas.DataFrame(
            columns | {name: self._history[:, index].ravel() for index, name in enumerate(names)}
        )

    def __str__(self) -> str:
        if math.isnan(self.best_value):
            return super().__str__()
        state = repr(self.best_state)
        if len(state) > _LONGEST_STATE:
            state = state[:_LONGEST_STATE] + "..."
        return f"{super().__str__()}\n{state}"
