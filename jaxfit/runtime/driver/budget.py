"""The limits at which a run ends."""

import math
from typing import Any, NamedTuple

from jaxfit.core.errors import as_count, as_number, as_positive


class Budget(NamedTuple):
    """A run ends as soon as it meets one of these. The defaults are no limits."""

    max_evals: float = math.inf
    max_time: float = math.inf  # seconds
    target: float = -math.inf  # a value of the objective that is good enough

    @classmethod
    def checked(cls, max_evals: Any = None, max_time: Any = None, target: Any = None) -> "Budget":
        """The budget for a user's arguments, in which None means no limit."""
        return cls(
            math.inf if max_evals is None else as_count(max_evals, "max_evals"),
            math.inf if max_time is None else as_positive(max_time, "max_time"),
            -math.inf if target is None else as_number(target, "target"),
        )

    @property
    def is_limited(self) -> bool:
        return self != Budget()
