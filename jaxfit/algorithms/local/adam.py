"""Adam (Kingma and Ba 2015) from optax, from many starts side by side."""

from dataclasses import dataclass

import optax

from jaxfit.algorithms.checks import require_flags
from jaxfit.algorithms.local.gradient_starts import GradientStarts, Rule
from jaxfit.algorithms.local.optax_steps import PlainSteps
from jaxfit.core.errors import InputError, as_number, as_positive

_EPSILON = 1e-100  # the usual 1e-8 would slow the search on an objective that is small


@dataclass(frozen=True)
class Adam(GradientStarts):
    """Adam from many starts: it follows the gradient's running mean, divided by its running size.

    Attributes:
        learning_rate: About the length of a step, as a share of each parameter's range.
        adapt: Whether the rate halves after 50 steps that end no lower, and doubles if all 50 descend.
        b1: The share of the mean gradient that each step keeps.
        b2: The share of its mean square that each step keeps.
    """

    learning_rate: float = 0.01
    adapt: bool = True
    b1: float = 0.9
    b2: float = 0.999

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "learning_rate", as_positive(self.learning_rate, "learning_rate"))
        require_flags(self, "adapt")
        for name in ("b1", "b2"):
            object.__setattr__(self, name, share := as_number(getattr(self, name), name))
            if not 0 <= share < 1:
                raise InputError(f"{name} must be at least 0 and below 1, not {share:g}")

    @property
    def _rule(self) -> Rule:
        return PlainSteps(
            optax.adam(self.learning_rate, self.b1, self.b2, _EPSILON), self.tolerance, self.adapt
        )
