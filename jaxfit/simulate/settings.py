"""The solvers that have names, and the records of how a model is to be solved."""

import math
from typing import Any, NamedTuple

from jaxfit.lanes.run import LaneOptions
from jaxfit.simulate.solvers.rosenbrock_tableaus import Tableau

SOLVERS = {
    "auto": "The default: explicit, and Rosenbrock for each member that turns out to be stiff",
    "rodas5p": "Rosenbrock, order 5: for stiff models and DAEs",
    "rodas4": "Rosenbrock, order 4: for stiff models and DAEs",
    "tsit5": "Explicit, order 5",
    "dopri5": "Explicit, order 5",
    "dopri8": "Explicit, order 8: for very tight tolerances",
    "bosh3": "Explicit, order 3: for loose tolerances",
    "heun": "Explicit, order 2",
    "midpoint": "Explicit, order 2",
    "ralston": "Explicit, order 2",
    "kvaerno3": "Implicit, order 3, on the slower engine of diffrax",
    "kvaerno4": "Implicit, order 4, on the slower engine of diffrax",
    "kvaerno5": "Implicit, order 5, on the slower engine of diffrax",
}


class SolverRequest(NamedTuple):
    """The arguments of `Problem` that choose a solver, after the checks that hold for all types of model."""

    engine: str
    solver: Any  # None for `auto`
    max_steps: int
    controller: Any
    dt0: float | None
    steady: bool  # whether the problem needs a steady state


class SolverSettings(NamedTuple):
    """How a model is solved. Unlike `Tolerances`, these are compiled into its programs.

    Attributes:
        engine: "lanes" or "diffrax" for an ODE or a DAE, and "auto" for a model that has no such choice.
        max_steps: The default of `Tolerances.max_steps`.
        solver: On lanes, an `ExplicitPair` or a Rosenbrock `Tableau`. Otherwise a diffrax solver, or None.
        switches_to_stiff: Whether jobs that turn out to be stiff go on to a Rosenbrock method.
        controller: The user's step-size controller, for the engine `diffrax`.
        dt0: The user's first or fixed step size, for the engine `diffrax`.
        single: Whether loose jobs run in float32.
        replicates: The number of runs of a random model whose mean is taken.
        lanes: Options for running lane programs.
        max_step_size: The longest step that the solver may take.
        follows_sizes: Whether `atol` is only a first guess, which each job adapts to the sizes of its states.
    """

    engine: str
    max_steps: int
    solver: Any = None
    switches_to_stiff: bool = False
    controller: Any = None
    dt0: float | None = None
    single: bool = False
    replicates: int = 1
    lanes: LaneOptions = LaneOptions()
    max_step_size: float = math.inf
    follows_sizes: bool = False

    @property
    def has_other_method(self) -> bool:
        """Whether its programs can check a result by a second method: the stiff solver or an embedded one."""
        is_rosenbrock = isinstance(self.solver, Tableau)
        return self.engine == "lanes" and (self.switches_to_stiff or is_rosenbrock)
