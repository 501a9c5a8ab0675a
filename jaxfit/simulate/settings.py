"""Which engine and solver run a model."""

from typing import Any, NamedTuple

import diffrax

from jaxfit.core.errors import InputError, as_count, as_positive, unknown
from jaxfit.lanes.run import Options

ENGINES = ("auto", "lanes", "diffrax")


class NamedSolver(NamedTuple):
    kind: Any
    summary: str


SOLVERS = {
    "auto": NamedSolver(diffrax.Tsit5, "The default; its choice may change between releases"),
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


class Settings(NamedTuple):
    engine: str
    solver: diffrax.AbstractSolver
    max_steps: int
    controller: diffrax.AbstractStepSizeController | None
    dt0: float | None
    lanes: Options = Options()


def choose_settings(engine: str, solver: Any, max_steps: int, controller: Any, dt0: float | None) -> Settings:
    if engine not in ENGINES:
        raise unknown("engine", engine, ENGINES)
    solver = _solver(solver)
    if controller is not None and not isinstance(controller, diffrax.AbstractStepSizeController):
        raise InputError(f"controller must be a step-size controller of diffrax, not {controller!r}")
    name = type(solver).__name__
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver) and controller is None:
        controller = diffrax.ConstantStepSize()
    if isinstance(controller, diffrax.ConstantStepSize) and dt0 is None:
        raise InputError(f"{name} takes steps of one size here: give that size as dt0")
    on_lanes = isinstance(solver, diffrax.AbstractERK) and controller is None and dt0 is None
    if engine == "lanes" and not on_lanes:
        raise InputError(
            f"the lane engine runs explicit Runge-Kutta pairs under its own step-size control; "
            f"for {name} with these settings use engine='diffrax'"
        )
    return Settings(
        "lanes" if on_lanes and engine != "diffrax" else "diffrax",
        solver,
        min(as_count(max_steps, "max_steps"), 2**31 - 1),
        controller,
        None if dt0 is None else as_positive(dt0, "dt0"),
    )


def _solver(solver: Any) -> diffrax.AbstractSolver:
    if isinstance(solver, str):
        if solver.lower() not in SOLVERS:
            raise unknown("solver", solver, SOLVERS)
        return SOLVERS[solver.lower()].kind()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a name, or a solver such as diffrax.Tsit5(), not {solver!r}")
    return solver
