"""L-BFGS (Liu and Nocedal 1989) from optax, within bounds and from many starts side by side."""

from dataclasses import dataclass

import optax

from jaxfit.algorithms.local.gradient_starts import GradientStarts, StepRule
from jaxfit.algorithms.local.optax_lines import LineSearchSteps
from jaxfit.algorithms.settings import check_settings, whole_number

_MAX_MEMORY = 1000


@dataclass(frozen=True)
class LBFGS(GradientStarts):
    """L-BFGS from many starts: it learns the curvature from the last few gradients.

    Attributes:
        memory: The number of steps that it learns from.
    """

    starts: int = 16
    max_iterations: int = 2000
    memory: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_settings(self, whole_number(1, _MAX_MEMORY), "memory")

    @property
    def _step_rule(self) -> StepRule:
        return LineSearchSteps(optax.lbfgs(memory_size=self.memory, linesearch=None), self.tolerance)
