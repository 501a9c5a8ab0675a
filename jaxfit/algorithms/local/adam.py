"""Adam (Kingma and Ba 2015) from optax, from many starts side by side."""

from dataclasses import dataclass

import optax

from jaxfit.algorithms.local.gradient_starts import GradientStarts, StepRule
from jaxfit.algorithms.local.optax_steps import PlainSteps
from jaxfit.algorithms.settings import as_flag, check_settings
from jaxfit.core.errors import InputError, as_number, as_positive

_EPSILON = 1e-100  # the usual 1e-8 would slow the search on an objective that is small


def _as_decay_rate(value: object, name: str) -> float:
    rate = as_number(value, name)
    if not 0 <= rate < 1:
        raise InputError(f"{name} must be at least 0 and below 1, not {rate:g}")
    return rate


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
        check_settings(self, as_positive, "learning_rate")
        check_settings(self, as_flag, "adapt")
        check_settings(self, _as_decay_rate, "b1", "b2")

    @property
    def _step_rule(self) -> StepRule:
        optimiser = optax.adam(self.learning_rate, self.b1, self.b2, _EPSILON)
        return PlainSteps(optimiser, self.tolerance, self.adapt)
