"""Which engine and solver run a model."""

import math
from typing import Any, NamedTuple

import diffrax

from jaxfit.core.errors import InputError, as_count, as_positive, unknown
from jaxfit.lanes.run import Options
from jaxfit.simulate.models.deterministic import DAE, ODE, Model
from jaxfit.simulate.models.stochastic import SDE, Reactions
from jaxfit.simulate.solvers.rosenbrock_solvers import AbstractRosenbrock, Rodas4, Rodas5P

ENGINES = ("auto", "lanes", "diffrax")


class NamedSolver(NamedTuple):
    kind: Any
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


_MAX_STEPS, _MAX_REACTIONS = 100_000, 10**7


class Settings(NamedTuple):
    engine: str
    solver: diffrax.AbstractSolver
    switches: bool  # whether stiff jobs go on to a Rosenbrock method
    max_steps: int
    controller: diffrax.AbstractStepSizeController | None
    dt0: float | None
    single: bool = False  # whether loose jobs run in float32
    replicates: int = 1
    lanes: Options = Options()
    max_step_size: float = math.inf
    follows_sizes: bool = False  # whether `atol` is only a first guess, which each job refines

    @property
    def has_other_method(self) -> bool:
        """Whether its kernels hold a second method of high order: the stiff solver, or an embedded one."""
        return self.engine == "lanes" and (self.switches or isinstance(self.solver, AbstractRosenbrock))


def choose_settings(
    model: Model,
    steady: bool,
    engine: str,
    solver: Any,
    max_steps: int | None,
    controller: Any,
    dt0: float | None,
) -> Settings:
    if engine not in ENGINES:
        raise unknown("engine", engine, ENGINES)
    if controller is not None and not isinstance(controller, diffrax.AbstractStepSizeController):
        raise InputError(f"controller must be a step-size controller of diffrax, not {controller!r}")
    if max_steps is None:
        max_steps = _MAX_REACTIONS if isinstance(model, Reactions) else _MAX_STEPS
    limits = (
        min(as_count(max_steps, "max_steps"), 2**30),
        controller,
        None if dt0 is None else as_positive(dt0, "dt0"),
    )
    automatic = isinstance(solver, str) and solver.lower() == "auto"
    if isinstance(model, ODE):
        return _for_equations(model, steady, engine, None if automatic else _solver(solver), *limits)
    if steady:
        raise InputError(f"a model of type {type(model).__name__} has no steady state")
    takes_solver = isinstance(model, SDE) and isinstance(solver, diffrax.AbstractSolver)
    if not (automatic or takes_solver) or engine != "auto" or controller or dt0:
        raise InputError(
            f"a model of type {type(model).__name__} takes no such engine, solver, controller or dt0"
        )
    if takes_solver and not isinstance(
        solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver
    ):
        raise InputError(
            f"{type(solver).__name__} cannot solve an SDE; use Euler, Heun or ShARK, for example"
        )
    return Settings("auto", solver if takes_solver else diffrax.Euler(), False, *limits)


def with_max_step_size(settings: Settings, model: Model, given: Any) -> Settings:
    size = as_positive(given, "max_step_size")
    if not isinstance(model, ODE):
        raise InputError("max_step_size is for an ODE or a DAE. The longest step of an SDE is its dt.")
    if settings.controller is not None:
        raise InputError(
            "max_step_size does not go with a controller or fixed steps. Set dtmax or dt0 there."
        )
    return settings._replace(max_step_size=size)


def _for_equations(
    model: ODE, steady: bool, engine: str, solver: Any, max_steps: int, controller: Any, dt0: float | None
) -> Settings:
    implicit_for = "a DAE" if isinstance(model, DAE) else "a steady state" if steady else None
    switches = solver is None and implicit_for is None
    solver = solver or (diffrax.Tsit5() if switches else Rodas5P())
    name = type(solver).__name__
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver) and controller is None:
        controller = diffrax.ConstantStepSize()
    if isinstance(controller, diffrax.ConstantStepSize) and dt0 is None:
        raise InputError(f"{name} takes steps of one size here: give that size as dt0")
    on_lanes = (
        isinstance(solver, diffrax.AbstractERK | AbstractRosenbrock) and controller is None and dt0 is None
    )
    if engine == "lanes" and not on_lanes:
        raise InputError(
            "the lane engine runs explicit Runge-Kutta pairs and Rosenbrock methods under its own step-size "
            f"control; for {name} with these settings use engine='diffrax'"
        )
    on_lanes = on_lanes and engine != "diffrax"
    if implicit_for and not (on_lanes and isinstance(solver, AbstractRosenbrock)):
        raise InputError(f"{implicit_for} needs the lane engine, with the solver auto, rodas5p or rodas4")
    if model.events and not on_lanes:
        raise InputError("events need the lane engine, with an explicit or a Rosenbrock solver")
    return Settings(
        "lanes" if on_lanes else "diffrax", solver, switches and on_lanes, max_steps, controller, dt0
    )


def _solver(solver: Any) -> diffrax.AbstractSolver:
    if isinstance(solver, str):
        if solver.lower() not in SOLVERS:
            raise unknown("solver", solver, SOLVERS)
        return SOLVERS[solver.lower()].kind()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a name, or a solver such as diffrax.Tsit5(), not {solver!r}")
    return solver
