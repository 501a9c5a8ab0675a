"""Runs jobs through all stages of a model, and observes them at the times asked for."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Plan
from jaxfit.lanes.run import run_jobs
from jaxfit.simulate.explicit import ExplicitStepper
from jaxfit.simulate.integrate import Integration
from jaxfit.simulate.jobs import Jobs, Solved, Tolerances
from jaxfit.simulate.settings import Settings
from jaxfit.simulate.stock import solve_with_diffrax
from jaxfit.simulate.system import System


class Simulated(NamedTuple):
    outputs: list[Array]  # for each stage [job, slot, column]; `Simulator.columns` names the columns
    failure: Array  # [job]
    steps: Array  # [job]


class Simulator:
    """A system, with each condition's output times sorted into its stages."""

    def __init__(self, system: System, settings: Settings, times: Sequence[np.ndarray]) -> None:
        self.system, self.settings = system, settings
        reached = max(int(system.stage_of(own.max())) for own in times if own.size) + 1
        self.grids = [self._grid(stage, times) for stage in range(reached)]
        self.columns: list[dict[str, int]] = []  # where each variable begins
        self.widths: list[int] = []
        for shapes in system.variable_shapes[:reached]:
            edges = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
            self.columns.append(dict(zip(shapes, edges, strict=False)))
            self.widths.append(edges[-1])
        self._plans: dict[int, Plan] = {}

    def _grid(self, stage: int, times: Sequence[np.ndarray]) -> np.ndarray:
        """The times [condition, slot], each row closed by +inf.

        A condition that goes on ends with the next stage's start.
        """
        rows = []
        for own in times:
            stages = self.system.stage_of(own)
            handover = self.system.starts[stage + 1 : stage + 1 + np.any(stages > stage)]
            rows.append(np.concatenate([np.unique(own[stages == stage]), handover]))
        slots = max(map(len, rows)) + 1
        return np.array([np.pad(row, (0, slots - len(row)), constant_values=np.inf) for row in rows])

    def run(self, args: Array, condition: Array, active: Array, tolerances: Tolerances) -> Simulated:
        """Simulate the jobs whose `args` [job, arg] are given. A pure function."""
        system = self.system
        y = jax.vmap(system.initial_state)(args)
        switch_times = jax.vmap(system.switch_times)(args)
        failure = steps = jnp.zeros(len(args), jnp.int32)
        limits = (jnp.broadcast_to(limit, len(args)) for limit in tolerances)
        rtol, atol, max_steps = limits
        outputs = []
        for stage, grid in enumerate(self.grids):
            ends = np.where(np.isfinite(grid), grid, -np.inf).max(axis=1)
            end = jnp.asarray(ends)[condition]
            y = jax.vmap(functools.partial(system.enter, stage))(y, args)
            wanted = active & (failure == Failure.NONE) & jnp.isfinite(end)
            sound = jnp.isfinite(y).reshape(len(y), -1).all(axis=1) & ~jnp.isnan(switch_times).any(axis=1)
            jobs = Jobs(args, y, switch_times, condition * grid.shape[1], end, steps, rtol, atol, max_steps)
            solved = self._solve(stage, wanted & sound, jobs)
            unsound = Failure.NOT_FINITE if stage else Failure.BAD_INITIAL_STATE
            failure = jnp.where(wanted, jnp.where(sound, solved.failure, unsound), failure).astype(jnp.int32)
            y, steps = solved.y, jnp.where(wanted & sound, solved.steps, steps)
            outputs.append(self._observe(stage, jnp.asarray(grid[:, :-1])[condition], solved.ys, args))
        return Simulated(outputs, failure, steps)

    def _solve(self, stage: int, active: Array, jobs: Jobs) -> Solved:
        grid, phase = self.grids[stage], self.system.phases[stage]
        if self.settings.engine == "diffrax":
            return solve_with_diffrax(self.system, stage, self.settings, grid, active, jobs)
        inputs, tables = jobs._asdict(), {"times": grid.ravel(), "pieces": phase.pieces.rows}
        if stage not in self._plans:
            rate = functools.partial(self.system.rate, stage)
            program = Integration(rate, ExplicitStepper(self.settings.solver), phase.start).program()
            rows = jax.tree.map(
                lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), (inputs, tables)
            )
            self._plans[stage] = Plan(program, *rows)
        slots = {"ys": grid.shape[1] - 1}
        return Solved(**run_jobs(self._plans[stage], active, inputs, tables, slots, self.settings.lanes))

    def _observe(self, stage: int, times: Array, ys: Array, args: Array) -> Array:
        if not self.system.model.observables:
            return ys.reshape(*ys.shape[:2], -1)

        def observe(t: Array, y: Array, args: Array) -> Array:
            values = self.system.observe(stage, t, y, args)
            return jnp.concatenate(
                [y.ravel(), *(values[name].ravel() for name in self.system.model.observables)]
            )

        return jax.vmap(jax.vmap(observe, (0, 0, None)))(times, ys, args)
