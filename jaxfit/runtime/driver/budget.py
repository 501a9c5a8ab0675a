"""The limits at which a run ends."""

import math
from typing import Any, NamedTuple

from jaxfit.core.errors import as_count, as_number, as_positive


class Budget(NamedTuple):
    """A run ends as soon as it meets one of these. The defaults are no limits.

    A search may plan by the first three: `auto` goes on until it meets one, and a refinement gets a share of
    them. Nothing may plan by `time_limit`, so a run that ends before it is the same as one without it.
    """

    max_evals: float = math.inf
    max_time: float = math.inf  # seconds
    target: float = -math.inf  # a value of the objective that is good enough
    time_limit: float = math.inf  # seconds

    @classmethod
    def checked(
        cls, max_evals: Any = None, max_time: Any = None, target: Any = None, time_limit: Any = None
    ) -> "Budget":
        """The budget for a user's arguments, in which None means no limit."""
        return cls(
            math.inf if max_evals is None else as_count(max_evals, "max_evals"),
            math.inf if max_time is None else as_positive(max_time, "max_time"),
            -math.inf if target is None else as_number(target, "target"),
            math.inf if time_limit is None else as_positive(time_limit, "time_limit"),
        )

    @property
    def is_limited(self) -> bool:
        """Whether it has a limit that a search may plan by."""
        return self._replace(time_limit=math.inf) != Budget()

    @property
    def deadline(self) -> float:
        """The seconds after which the clock ends the run."""
        return min(self.max_time, self.time_limit)

    @property
    def reason_at_deadline(self) -> str:
        """The stop reason of a run that the clock ends. It needs no clock, so all ranks give the same."""
        return "time_limit" if self.time_limit < self.max_time else "max_time"
