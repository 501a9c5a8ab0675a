"""Which engine runs which type of model, and what other layers ask of an engine before it is made."""

from typing import Any

from jaxfit.core.errors import InputError, as_count, as_positive, unknown
from jaxfit.simulate.engines.base import Engine
from jaxfit.simulate.engines.function import FunctionEngine
from jaxfit.simulate.engines.gillespie import GillespieEngine
from jaxfit.simulate.engines.ode import ODEEngine
from jaxfit.simulate.engines.sde import SDEEngine
from jaxfit.simulate.models.base import Model
from jaxfit.simulate.models.deterministic import ODE
from jaxfit.simulate.models.stochastic import SDE, Reactions, Stochastic
from jaxfit.simulate.models.system import System
from jaxfit.simulate.settings import SolverRequest, SolverSettings

# A subclass that is not listed, such as `DAE`, has the engine of its nearest base class.
ENGINE_TYPES: dict[type, type[Engine]] = {
    ODE: ODEEngine,
    SDE: SDEEngine,
    Reactions: GillespieEngine,
    Stochastic: FunctionEngine,
}
_ENGINE_CHOICES = ("auto", "lanes", "diffrax")  # for the argument `engine` of `Problem`


def engine_type(model: Model) -> type[Engine]:
    for model_type in type(model).__mro__:
        if model_type in ENGINE_TYPES:
            return ENGINE_TYPES[model_type]
    raise InputError(f"no engine runs a model of type {type(model).__name__}; add one to ENGINE_TYPES")


def check_functions(system: System) -> None:
    """Trace the user's functions that `System` has not, which checks them and completes `system.read`."""
    engine_type(system.model).check_functions(system)
    if not system.model.shows_what_it_reads:
        system.read.update(system.names)


def depends_on_version(system: System) -> bool:
    """Whether an earlier jaxfit may have simulated this model wrongly; see `fitting.corrections`."""
    return engine_type(system.model).depends_on_version(system)


def choose_settings(
    model: Model, steady: bool, engine: str, solver: Any, max_steps: Any, controller: Any, dt0: Any
) -> SolverSettings:
    """Check those arguments of `Problem`, and complete them. `steady` says if a steady state is needed."""
    if engine not in _ENGINE_CHOICES:
        raise unknown("engine", engine, _ENGINE_CHOICES)
    if controller is not None:
        import diffrax  # slow to import

        if not isinstance(controller, diffrax.AbstractStepSizeController):
            raise InputError(f"controller must be a step-size controller of diffrax, not {controller!r}")
    max_steps = as_count(model.default_max_steps if max_steps is None else max_steps, "max_steps")
    dt0 = None if dt0 is None else as_positive(dt0, "dt0")
    if steady and not model.has_steady_states:
        raise InputError(f"a model of type {type(model).__name__} has no steady state")
    if solver is None:  # which a `SolverRequest` would take for `auto`
        raise InputError("solver must be a name, or a solver such as diffrax.Tsit5(), not None")
    if isinstance(solver, str) and solver.lower() == "auto":
        solver = None
    # Steps are counted in 32 bits.
    request = SolverRequest(engine, solver, min(max_steps, 2**30), controller, dt0, steady)
    return engine_type(model).choose_settings(model, request)


def with_max_step_size(settings: SolverSettings, model: Model, max_step_size: Any) -> SolverSettings:
    """Check that argument of `Problem`, and add it to the settings."""
    return engine_type(model).limit_step_size(settings, as_positive(max_step_size, "max_step_size"))
