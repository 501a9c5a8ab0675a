"""What `anneal` returns."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxfit.core.result import Result

_LONGEST_STATE = 2000  # characters that are printed


@dataclass(frozen=True, kw_only=True)
class AnnealResult(Result):
    """A `Result` without named parameters.

    Attributes:
        best_state: The state with the energy `best_value`; None if no evaluation succeeded. Also `x`.
    """

    best_state: Any
    _steps: np.ndarray = field(repr=False)  # at which the windows ended
    _history: np.ndarray = field(repr=False)  # [window, (target, observed, temperature), replica]

    @property
    def x(self) -> Any:
        return self.best_state

    @functools.cached_property
    def history(self) -> Any:
        """A DataFrame with a row for each replica and each of the last windows."""
        import pandas

        windows, _, replicas = self._history.shape
        columns = {"step": np.repeat(self._steps, replicas), "replica": np.tile(np.arange(replicas), windows)}
        names = "target_ratio", "observed_ratio", "temperature"
        return pandas.DataFrame(
            columns | {name: self._history[:, at].ravel() for at, name in enumerate(names)}
        )

    def __str__(self) -> str:
        if math.isnan(self.best_value):
            return super().__str__()
        state = repr(self.best_state)
        return f"{super().__str__()}\n{state[:_LONGEST_STATE]}{'...' * (len(state) > _LONGEST_STATE)}"
