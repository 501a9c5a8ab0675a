"""The interface between the `Simulator` and the code that runs one type of model."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure, InputError
from jaxfit.simulate.jobs import Solved, StageTask
from jaxfit.simulate.models.base import Model
from jaxfit.simulate.models.system import System
from jaxfit.simulate.relative_reads import RelativeReads
from jaxfit.simulate.settings import SolverRequest, SolverSettings


class OutputUse(NamedTuple):
    """How a problem uses the outputs. An engine that controls its error needs to know that.

    Attributes:
        steady: Whether any job runs to a steady state.
        observables: Those of the model's observables that are read.
        columns: For each stage, where each variable begins in a flat row of outputs.
        relative_reads: Gives the variables that need a small relative error. It is costly, so call it only
            while a program is traced.
    """

    steady: bool
    observables: Sequence[str]
    columns: Sequence[Mapping[str, int]]
    relative_reads: Callable[[], RelativeReads]


class Engine(abc.ABC):
    """Takes the jobs of one type of model from their first state to their states at the output times.

    A subclass must define `solve`; everything else has a default. The `Simulator` does the rest: initial
    states, stages, conditions and observables.

    Attributes:
        runs_on_lanes: Whether it runs a lane program, which a GPU may run faster than a CPU.
    """

    runs_on_lanes = False

    def __init__(self, system: System, settings: SolverSettings, use: OutputUse) -> None:
        self.system, self.settings, self.use = system, settings, use

    @abc.abstractmethod
    def solve(self, task: StageTask) -> Solved:
        """Simulate one stage, as a pure JAX function. A job that fails says so in `Solved.failure`."""

    @classmethod
    def choose_settings(cls, model: Model, request: SolverRequest) -> SolverSettings:
        """Check the user's choice of a solver, and complete it. By default there is nothing to choose."""
        if request.solver is not None or request.engine != "auto" or request.controller or request.dt0:
            raise InputError(
                f"a model of type {type(model).__name__} takes no such engine, solver, controller or dt0"
            )
        return SolverSettings("auto", request.max_steps)

    @classmethod
    def limit_step_size(cls, settings: SolverSettings, max_step_size: float) -> SolverSettings:
        """Add the user's `max_step_size` to the settings. By default it is refused."""
        raise InputError("max_step_size is for an ODE or a DAE. The longest step of an SDE is its dt.")

    @classmethod  # noqa: B027
    def check_functions(cls, system: System) -> None:
        """Trace once those of the user's functions that only this type of model has.

        That reports their errors as soon as a problem is made, and adds what they read to `system.read`.
        """

    @classmethod
    def depends_on_version(cls, system: System) -> bool:
        """Whether an earlier jaxfit may have simulated this model wrongly; see `fitting.corrections`."""
        return False

    @property
    def may_jump(self) -> bool:
        """Whether the rate may jump as the state passes a threshold, so that the objective is not smooth."""
        return False

    @property
    def is_large(self) -> bool:
        """Whether the model's stiff solver, if it has one, takes long to compile."""
        return False


def all_output_times(grid: np.ndarray) -> np.ndarray:
    """The output times of all conditions together, sorted."""
    return np.unique(grid[~np.isnan(grid)])


def pick_outputs(ys: Array, task: StageTask) -> Solved:
    """The result of an engine that has computed every job's states [job, time, ...] at `all_output_times`.

    Each job gets those at the times of its own condition, and fails if any of them is not finite.
    """
    grid, jobs = task.grid, task.jobs
    positions = np.where(np.isnan(grid), 0, np.searchsorted(all_output_times(grid), grid))[:, :-1]
    condition = jobs.times_offset // grid.shape[1]
    picked = jax.vmap(lambda ys, positions: ys[positions])(ys, jnp.asarray(positions)[condition])
    is_finite = jnp.isfinite(picked).reshape(*picked.shape[:2], -1).all(axis=2)
    succeeded = (is_finite | jnp.isnan(grid[:, :-1])[condition]).all(axis=1)
    return Solved(picked, jnp.where(succeeded, Failure.NONE, Failure.NOT_FINITE), jobs.earlier_steps)
