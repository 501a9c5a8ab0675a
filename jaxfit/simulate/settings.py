"""The solvers that have names, and the records of how a model is to be solved."""

import math
from typing import Any, NamedTuple

import diffrax

from jaxfit.core.errors import InputError, unknown
from jaxfit.lanes.run import LaneOptions
from jaxfit.simulate.solvers.rosenbrock_solvers import AbstractRosenbrock, Rodas4, Rodas5P


class NamedSolver(NamedTuple):
    solver_type: Any
    summary: str


SOLVERS = {
    "auto": NamedSolver(
        diffrax.Tsit5, "The default: explicit, and Rosenbrock for each member that turns out to be stiff"
    ),
    "rodas5p": NamedSolver(Rodas5P, "Rosenbrock, order 5: for stiff models and DAEs"),
    "rodas4": NamedSolver(Rodas4, "Rosenbrock, order 4: for stiff models and DAEs"),
    "tsit5": NamedSolver(diffrax.Tsit5, "Explicit, order 5"),
    "dopri5": NamedSolver(diffrax.Dopri5, "Explicit, order 5"),
    "dopri8": NamedSolver(diffrax.Dopri8, "Explicit, order 8: for very tight tolerances"),
    "bosh3": NamedSolver(diffrax.Bosh3, "Explicit, order 3: for loose tolerances"),
    "heun": NamedSolver(diffrax.Heun, "Explicit, order 2"),
    "midpoint": NamedSolver(diffrax.Midpoint, "Explicit, order 2"),
    "ralston": NamedSolver(diffrax.Ralston, "Explicit, order 2"),
    "kvaerno3": NamedSolver(diffrax.Kvaerno3, "Implicit, order 3, on the slower engine of diffrax"),
    "kvaerno4": NamedSolver(diffrax.Kvaerno4, "Implicit, order 4, on the slower engine of diffrax"),
    "kvaerno5": NamedSolver(diffrax.Kvaerno5, "Implicit, order 5, on the slower engine of diffrax"),
}


class SolverRequest(NamedTuple):
    """The arguments of `Problem` that choose a solver, after the checks that hold for all types of model."""

    engine: str
    solver: Any  # None for `auto`
    max_steps: int
    controller: diffrax.AbstractStepSizeController | None
    dt0: float | None
    steady: bool  # whether the problem needs a steady state


class SolverSettings(NamedTuple):
    """How a model is solved. Unlike `Tolerances`, these are compiled into its programs.

    Attributes:
        engine: "lanes" or "diffrax" for an ODE or a DAE, and "auto" for a model that has no such choice.
        max_steps: The default of `Tolerances.max_steps`.
        solver: A diffrax solver, if the engine uses one.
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
    controller: diffrax.AbstractStepSizeController | None = None
    dt0: float | None = None
    single: bool = False
    replicates: int = 1
    lanes: LaneOptions = LaneOptions()
    max_step_size: float = math.inf
    follows_sizes: bool = False

    @property
    def has_other_method(self) -> bool:
        """Whether its programs can check a result by a second method: the stiff solver or an embedded one."""
        is_rosenbrock = isinstance(self.solver, AbstractRosenbrock)
        return self.engine == "lanes" and (self.switches_to_stiff or is_rosenbrock)


def as_solver(solver: Any) -> diffrax.AbstractSolver:
    """The diffrax solver for what a user gave, which is either such a solver or a name in `SOLVERS`."""
    if isinstance(solver, str):
        if solver.lower() not in SOLVERS:
            raise unknown("solver", solver, SOLVERS)
        return SOLVERS[solver.lower()].solver_type()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a name, or a solver such as diffrax.Tsit5(), not {solver!r}")
    return solver
