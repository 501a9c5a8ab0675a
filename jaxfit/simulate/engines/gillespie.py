"""Runs a network of `Reactions` by the direct method (Gillespie 1977), as a lane program.

In each round a job draws the time and the kind of its next reaction, records the present counts for all
output times before then, and lets the reaction fire.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.tracing import call_for_array
from jaxfit.lanes.program import Changes, Fetch, Lane, Move, Plan, Program
from jaxfit.lanes.run import run_jobs
from jaxfit.simulate.engines.base import Engine, OutputUse
from jaxfit.simulate.integrator.integrate import record_output
from jaxfit.simulate.jobs import Solved, StageTask, as_key, row_shape
from jaxfit.simulate.models.stochastic import Reactions
from jaxfit.simulate.models.system import System
from jaxfit.simulate.settings import SolverSettings

# The share of its reactants that a reaction needs. It is below 1, as fractional changes add up with rounding.
_REQUIRED_SHARE = 1 - 1e-9
_AMPLE_COUNT = 10.0  # enough molecules for any reaction


class GillespieEngine(Engine):
    runs_on_lanes = True

    def __init__(self, system: System, settings: SolverSettings, use: OutputUse) -> None:
        super().__init__(system, settings, use)
        self._stoichiometry = cast(Reactions, system.model).stoichiometry
        self._plan: Plan | None = None

    @classmethod
    def check_functions(cls, system: System) -> None:
        y = jax.ShapeDtypeStruct(system.state_shapes[0], float)
        jax.eval_shape(functools.partial(_propensities, system), y, system.args)

    @classmethod
    def depends_on_version(cls, system: System) -> bool:
        """Whether a reaction has a propensity when one of its reactants is too scarce for it."""
        stoichiometry, args = cast(Reactions, system.model).stoichiometry, jnp.ones(system.args.shape)
        for reaction, species in np.argwhere(stoichiometry < 0):
            counts = np.full(stoichiometry.shape[1], _AMPLE_COUNT)
            counts[species] = np.ceil(-stoichiometry[reaction, species]) - 1
            if _propensities(system, jnp.asarray(counts), args)[reaction] > 0:
                return True
        return False

    def solve(self, task: StageTask) -> Solved:
        inputs, tables = task.jobs._asdict(), {"times": task.grid.ravel()}
        if self._plan is None:
            moves = [
                Move(None, self._draw_reaction),
                Move(_has_passed_output, lambda lane: record_output(lane, lane.y), repeats=True),
                Move(None, lambda lane: {"y": lane.y + lane.change}),
            ]
            program = Program(self._begin, moves, self._is_done, ("failure", "steps"))
            self._plan = Plan(program, *jax.tree.map(row_shape, (inputs, tables)))
        rows = {"ys": task.grid.shape[1] - 1}
        return Solved(**run_jobs(self._plan, task.active, inputs, tables, rows, self.settings.lanes))

    def _begin(self, job: Lane) -> Changes:
        return {
            **dict.fromkeys(("slot", "steps"), jnp.int32(0)),
            "failure": jnp.where(jnp.any(job.y0 < 0), Failure.NEGATIVE_COUNT, Failure.NONE).astype(jnp.int32),
            "t": jnp.asarray(self.system.model.t0, float),
            "y": self._rounded_at_random(job.y0, job.key),
            "next_time": Fetch("times", job.times_offset),
        }

    def _rounded_at_random(self, counts: Array, key: Array) -> Array:
        """Whole counts with the same mean, so that an initial count can be estimated as a real number."""
        if np.any(self._stoichiometry % 1):
            return counts
        # The steps fold their own numbers into the key, and none gets this far.
        draw = jax.random.uniform(jax.random.fold_in(as_key(key), 2**31 - 1))
        return jnp.floor(counts) + (draw < counts - jnp.floor(counts))

    def _has_reactants(self, counts: Array) -> Array:
        """For each reaction, whether it leaves no count below zero. Otherwise it cannot fire."""
        flags = []
        for changes in self._stoichiometry:
            reactants = np.flatnonzero(changes < 0)
            flags.append(jnp.all(counts[reactants] >= -changes[reactants] * _REQUIRED_SHARE))
        return jnp.stack(flags)

    def _is_done(self, lane: Lane) -> Array:
        return (lane.failure != Failure.NONE) | jnp.isnan(lane.next_time)

    def _draw_reaction(self, lane: Lane) -> Changes:
        """Move the time to that of the next reaction, and note how it will change the counts."""
        rates = _propensities(self.system, lane.y, lane.args)
        cumulative = jnp.cumsum(jnp.where(self._has_reactants(lane.y), rates, 0))
        # One block of the generator holds two 32-bit numbers. Adding a half keeps them off 0 and 1.
        words = jax.random.key_data(jax.random.fold_in(as_key(lane.key), lane.steps))
        time_draw, reaction_draw = (words.astype(float) + 0.5) / 2.0**32
        exceeds_draw = cumulative > reaction_draw * cumulative[-1]
        is_chosen = exceeds_draw & ~jnp.append(False, exceeds_draw[:-1])
        t = lane.t - jnp.log(time_draw) / abs(cumulative[-1])
        are_valid = jnp.all(rates >= 0) & (cumulative[-1] < jnp.inf)
        is_out_of_steps = (lane.steps >= lane.max_steps) & (t <= lane.end)
        failure = jnp.where(is_out_of_steps, Failure.TOO_MANY_STEPS, Failure.NONE)
        return {
            "t": t,
            "change": is_chosen.astype(float) @ self._stoichiometry,
            "steps": lane.steps + 1,
            "failure": jnp.maximum(lane.failure, jnp.where(are_valid, failure, Failure.BAD_PROPENSITY)),
        }


def _has_passed_output(lane: Lane) -> Array:
    return lane.next_time < lane.t


def _propensities(system: System, y: Array, args: Array) -> Array:
    rates = [
        call_for_array(f"the propensity of {name!r}", function, y, system.named(args))
        for name, (function, _) in cast(Reactions, system.model).reactions.items()
    ]
    if y.ndim > 1 or any(rate.ndim for rate in rates):
        raise InputError("Reactions: each species and each propensity must be a single number")
    return jnp.stack(rates)
