"""Runs an ODE or a DAE: on lanes where it can, and otherwise with `diffrax.diffeqsolve`.

Importing diffrax takes as long as importing JAX, so the modules that use it are imported only when needed.
"""

import functools
import math
from collections.abc import Collection

from jaxfit.core.errors import InputError
from jaxfit.simulate.dynamics import Dynamics
from jaxfit.simulate.engines.base import Engine, OutputUse
from jaxfit.simulate.engines.ode_lanes import LaneSolver
from jaxfit.simulate.jobs import Solved, StageTask
from jaxfit.simulate.models.base import Model
from jaxfit.simulate.models.system import System
from jaxfit.simulate.relative_reads import ALWAYS, Group, RelativeReads, all_of
from jaxfit.simulate.settings import SolverRequest, SolverSettings
from jaxfit.simulate.solvers.explicit_pairs import TSIT5
from jaxfit.simulate.solvers.rosenbrock_tableaus import RODAS5P


class ODEEngine(Engine):
    """Holds the `Dynamics` of each stage, and hands its jobs to a `LaneSolver` or to diffrax."""

    def __init__(self, system: System, settings: SolverSettings, use: OutputUse) -> None:
        super().__init__(system, settings, use)
        self.runs_on_lanes = settings.engine == "lanes"
        self._dynamics = _dynamics_of_stages(system)
        self._relative_reads = functools.cache(self._find_relative_reads)
        self._lane_solvers = [
            LaneSolver(dynamics, settings, use.steady, functools.partial(self._relative_reads, stage))
            for stage, dynamics in enumerate(self._dynamics)
        ]

    @classmethod
    def choose_settings(cls, model: Model, request: SolverRequest) -> SolverSettings:
        choices = request.solver, request.controller, request.dt0
        if request.engine == "diffrax" or any(choice is not None for choice in choices):
            from jaxfit.simulate.engines.solver_choice import chosen_settings

            return chosen_settings(model, request)
        if model.mass is not None or request.steady:
            return SolverSettings("lanes", request.max_steps, RODAS5P)
        return SolverSettings("lanes", request.max_steps, TSIT5, switches_to_stiff=True)

    @classmethod
    def limit_step_size(cls, settings: SolverSettings, max_step_size: float) -> SolverSettings:
        if settings.controller is not None:
            raise InputError(
                "max_step_size does not go with a controller or fixed steps. Set dtmax or dt0 there."
            )
        return settings._replace(max_step_size=max_step_size)

    @classmethod
    def check_functions(cls, system: System) -> None:
        _dynamics_of_stages(system)  # each traces the functions of the events

    @classmethod
    def depends_on_version(cls, system: System) -> bool:
        """Whether the model has events, or a rate that depends on the time other than through the state."""
        return bool(system.model.events) or any(stage.reads_time() for stage in _dynamics_of_stages(system))

    @property
    def may_jump(self) -> bool:
        return any(dynamics.may_jump for dynamics in self._dynamics)

    @property
    def is_large(self) -> bool:
        return any(dynamics.is_large for dynamics in self._dynamics)

    def solve(self, task: StageTask) -> Solved:
        if not self.runs_on_lanes:
            from jaxfit.simulate.engines.ode_diffrax import solve_with_diffrax

            reads = self._relative_reads(task.stage)
            return solve_with_diffrax(self._dynamics[task.stage], self.settings, reads, task)
        return self._lane_solvers[task.stage].solve(task)

    def _find_relative_reads(self, stage: int) -> RelativeReads:
        """Translate the problem's `RelativeReads` from elements of variables to positions in the state."""
        reads, columns, dynamics = self.use.relative_reads(), self.use.columns[stage], self._dynamics[stage]
        zero_groups, singular_groups = dynamics.vanishing_groups(self.use.observables)
        sizes = {name: math.prod(shape) for name, shape in self.system.variable_shapes[stage].items()}

        def in_states(groups: Collection[Group]) -> set[Group]:
            translated: set[Group] = set()
            for group in groups:
                if all(element < sizes[name] for name, element in group):  # a stage may lack an element
                    translated |= all_of([zero_groups[columns[name] + element] for name, element in group])
            return translated - ALWAYS

        # The model's own observables, a mass matrix and a later stage may scale up any state.
        may_scale_any = self.use.observables or dynamics.semi_explicit or len(self.system.stages) > 1
        scaled = None if may_scale_any or reads.scaled is None else in_states(reads.scaled)
        return reads._replace(groups=in_states(reads.groups) | (singular_groups - ALWAYS), scaled=scaled)


def _dynamics_of_stages(system: System) -> list[Dynamics]:
    return [Dynamics(system, stage) for stage in range(len(system.stages))]
