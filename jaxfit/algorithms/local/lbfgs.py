"""L-BFGS (Liu and Nocedal 1989) from optax, within bounds and from many starts side by side."""

from dataclasses import dataclass

import optax

from jaxfit.algorithms.checks import as_count_up_to
from jaxfit.algorithms.local.gradient_starts import GradientStarts, Rule
from jaxfit.algorithms.local.optax_lines import LineSteps

_MOST_MEMORY = 1000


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
        object.__setattr__(self, "memory", as_count_up_to(self.memory, "memory", _MOST_MEMORY))

    @property
    def _rule(self) -> Rule:
        return LineSteps(optax.lbfgs(memory_size=self.memory, linesearch=None), self.tolerance)
