"""Runs the replicates of models that are not ODEs: reaction networks, SDEs and users' own simulators."""

from collections.abc import Mapping
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.tracing import as_array, call_for_array, call_user
from jaxfit.lanes.program import Changes, Fetch, Lane, Move, Plan, Program, Row
from jaxfit.lanes.run import run_jobs
from jaxfit.simulate.discontinuities.instants import rounding
from jaxfit.simulate.dynamics import as_key
from jaxfit.simulate.engines.lane_engine import row_shape
from jaxfit.simulate.integrator.stops import SEARCHES
from jaxfit.simulate.jobs import Jobs, Solved
from jaxfit.simulate.models.stochastic import Reactions
from jaxfit.simulate.models.system import System
from jaxfit.simulate.settings import Settings

_ENOUGH = 1 - 1e-9  # of what a reaction takes, as changes that are fractions add up with rounding
_PLENTY = 10.0  # molecules, for any reaction


class Gillespie:
    """The direct method (Gillespie 1977), on lanes."""

    def __init__(self, system: System, settings: Settings) -> None:
        assert isinstance(system.model, Reactions)
        self.system, self.settings, self.model = system, settings, system.model
        self._plan: Plan | None = None

    def solve(self, grid: np.ndarray, active: Array, jobs: Jobs) -> Solved:
        inputs, tables = jobs._asdict(), {"times": grid.ravel()}
        if self._plan is None:
            moves = [
                Move(None, self._draw),
                Move(lambda lane: lane.next_time < lane.t, self._record, repeats=True),
                Move(None, lambda lane: {"y": lane.y + lane.change}),
            ]
            program = Program(self._begin, moves, self._done, ("failure", "steps"))
            self._plan = Plan(program, *jax.tree.map(row_shape, (inputs, tables)))
        return Solved(
            **run_jobs(self._plan, active, inputs, tables, {"ys": grid.shape[1] - 1}, self.settings.lanes)
        )

    def _begin(self, job: Lane) -> Changes:
        counts = dict.fromkeys(("slot", "steps"), jnp.int32(0))
        return counts | {
            "failure": jnp.where(jnp.any(job.y0 < 0), Failure.NEGATIVE_COUNT, Failure.NONE).astype(jnp.int32),
            "t": jnp.asarray(self.model.t0, float),
            "y": self._whole(job.y0, job.key),
            "next_time": Fetch("times", job.first_time),
        }

    def _whole(self, counts: Array, key: Array) -> Array:
        """Rounded at random, which keeps the mean of a count that is estimated."""
        if np.any(self.model._changes % 1):
            return counts
        luck = jax.random.uniform(jax.random.fold_in(as_key(key), 2**31 - 1))  # beyond any step's number
        return jnp.floor(counts) + (luck < counts - jnp.floor(counts))

    def _has_reactants(self, counts: Array) -> Array:
        """For each reaction, whether it leaves no count below zero. If it would, it cannot fire."""
        flags = []
        for changes in self.model._changes:
            used = np.flatnonzero(changes < 0)
            flags.append(jnp.all(counts[used] >= -changes[used] * _ENOUGH))
        return jnp.stack(flags)

    def _done(self, lane: Lane) -> Array:
        return (lane.failure != Failure.NONE) | jnp.isnan(lane.next_time)

    def _draw(self, lane: Lane) -> Changes:
        """The time and the effect of the next reaction."""
        rates = propensities(self.system, lane.y, lane.args)
        sums = jnp.cumsum(jnp.where(self._has_reactants(lane.y), rates, 0))
        # One block of the generator holds two 32-bit numbers; the half keeps them off 0 and 1.
        words = jax.random.key_data(jax.random.fold_in(as_key(lane.key), lane.steps))
        wait, pick = (words.astype(float) + 0.5) / 2.0**32
        passed = sums > pick * sums[-1]
        chosen = passed & ~jnp.append(False, passed[:-1])
        t = lane.t - jnp.log(wait) / abs(sums[-1])
        sound = jnp.all(rates >= 0) & (sums[-1] < jnp.inf)
        worn_out = jnp.where(
            (lane.steps >= lane.max_steps) & (t <= lane.end), Failure.TOO_MANY_STEPS, Failure.NONE
        )
        return {
            "t": t,
            "change": chosen.astype(float) @ self.model._changes,
            "steps": lane.steps + 1,
            "failure": jnp.maximum(lane.failure, jnp.where(sound, worn_out, Failure.BAD_PROPENSITY)),
        }

    def _record(self, lane: Lane) -> Changes:
        slot = lane.slot + 1
        return {
            "ys": Row(lane.slot, lane.y),
            "slot": slot,
            "next_time": Fetch("times", lane.first_time + slot),
        }


def propensities(system: System, y: Array, args: Array) -> Array:
    model: Any = system.model
    rates = [
        call_for_array(f"the propensity of {name!r}", function, y, system.named(args))
        for name, (function, _) in model.reactions.items()
    ]
    if y.ndim > 1 or any(rate.ndim for rate in rates):
        raise InputError("Reactions: each species and each propensity must be a single number")
    return jnp.stack(rates)


def may_overdraw(system: System) -> bool:
    """Whether a reaction has a propensity when one of its reactants is too scarce for it."""
    if not isinstance(system.model, Reactions):
        return False
    changes, args = system.model._changes, jnp.ones(system.args.shape)
    for reaction, species in np.argwhere(changes < 0):
        counts = np.full(changes.shape[1], _PLENTY)
        counts[species] = np.ceil(-changes[reaction, species]) - 1
        if propensities(system, jnp.asarray(counts), args)[reaction] > 0:
            return True
    return False


def diffusion(system: System, t: Any, y: Array, args: Array) -> Array:
    """Flat: a vector for independent noises, or a matrix [state, noise]."""
    model: Any = system.model
    noise = call_for_array("the diffusion", model.diffusion, t, y, system.named(args, system.phases[0], t))
    if noise.shape in (y.shape, (), y.shape[1:] if len(y) == 1 else None):
        return jnp.broadcast_to(noise, y.shape).ravel()
    if noise.shape[:-1] != y.shape:
        raise InputError(f"the diffusion returns shape {noise.shape}, but the state has shape {y.shape}")
    return noise.reshape(y.size, -1)


def solve_sde(system: System, settings: Settings, grid: np.ndarray, active: Array, jobs: Jobs) -> Solved:
    """Steps end at every output time, because a Brownian path cannot be interpolated."""
    model: Any = system.model
    pieces, shape, outputs = system.phases[0].pieces, jobs.y0.shape[1:], _all_times(grid)
    stops = np.unique([model.t0, *outputs, *pieces.knots[pieces.knots < outputs[-1]]])
    stops = _with_fixed_switches(system, stops, settings.max_steps)
    counts = np.ceil(np.diff(stops) / model.dt - 1e-9).astype(int).clip(1)
    if counts.sum() > settings.max_steps:
        raise InputError(f"the SDE takes {counts.sum()} steps of dt, and max_steps is {settings.max_steps}")
    stretches = (
        np.linspace(first, last, count, endpoint=False)
        for first, last, count in zip(stops, stops[1:], counts, strict=False)
    )
    # diffrax seeds each increment with its times in float32, which far from zero are the same for many steps.
    times = np.concatenate([*stretches, stops[-1:]]) - model.t0

    def drift(t: Any, y: Array, args: Array) -> Array:
        # A step that begins at a switch sees the model after it.
        now = t + model.t0 + jnp.maximum(2 * rounding(t + model.t0, model.t0), 1e-15 * model.dt)
        return system.rate(0, now, y.reshape(shape), pieces.row_at(now), args).ravel()

    def noise(t: Any, y: Array, args: Array) -> Any:
        matrix = diffusion(system, t + model.t0, y.reshape(shape), args)
        return lineax.DiagonalLinearOperator(matrix) if matrix.ndim == 1 else matrix

    def solve(job: Jobs) -> Array:
        if len(times) == 1:
            return job.y0[None]
        noises = jax.eval_shape(lambda: diffusion(system, model.t0, job.y0, job.args)).shape[-1:]
        area = getattr(settings.solver, "minimal_levy_area", diffrax.AbstractBrownianIncrement)
        area = getattr(diffrax, area.__name__.removeprefix("Abstract"))
        path = diffrax.UnsafeBrownianPath(noises, as_key(job.key), levy_area=area)
        terms: Any = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(noise, path))
        solution = diffrax.diffeqsolve(
            terms,
            settings.solver,
            times[0],
            times[-1],
            None,
            job.y0.ravel(),
            job.args,
            saveat=diffrax.SaveAt(ts=outputs - model.t0),
            stepsize_controller=diffrax.StepTo(times),
            adjoint=diffrax.ForwardMode(),
            max_steps=len(times),
            throw=False,
        )
        return jnp.asarray(solution.ys).reshape(len(outputs), *shape)

    return _at_own_times(jax.vmap(solve)(jobs), grid, jobs)


def _with_fixed_switches(system: System, stops: np.ndarray, most: int) -> np.ndarray:
    """With the switches of the drift whose times depend on no parameter, as all jobs share their steps."""
    [dependence], start, span = system.time_dependence, stops[0], stops[-1] - stops[0]
    if not dependence.switches:
        return stops

    @jax.jit
    def following(t: Array, stop: Array) -> Array:
        after, unknown = t + rounding(t, start), jnp.full(system.args.shape, jnp.nan)
        piece = system.phases[0].pieces.row_at(after)
        switch = dependence.next_switch(after, span, span / SEARCHES, piece, unknown)
        return jnp.where(switch + rounding(switch, start) < stop, switch, stop)

    times = [float(start)]
    with jax.core.eval_context():
        for stop in stops[1:].tolist():
            while times[-1] < stop:
                times.append(float(following(times[-1], stop)) if len(times) <= most else stop)
    return np.array(times)


def one_run(system: System, times: np.ndarray, args: Array, key: Array) -> Array:
    """Of a user's simulator: [time, variable]."""
    model: Any = system.model
    values = call_user("the simulator", model.function, times, system.named(args), as_key(key))
    if not isinstance(values, Mapping) or not set(values) >= set(system.states):
        raise InputError(f"the simulator must return a dictionary with {', '.join(system.states)}")
    columns = [as_array(f"the simulator's {name!r}", values[name]) for name in system.states]
    if any(column.shape != times.shape for column in columns):
        raise InputError(f"the simulator must return one number for each of the {times.size} times")
    return jnp.stack(columns, axis=1)


def solve_with_function(system: System, grid: np.ndarray, active: Array, jobs: Jobs) -> Solved:
    ys = jax.vmap(lambda args, key: one_run(system, _all_times(grid), args, key))(jobs.args, jobs.key)
    return _at_own_times(ys, grid, jobs)


def _all_times(grid: np.ndarray) -> np.ndarray:
    return np.unique(grid[~np.isnan(grid)])


def _at_own_times(ys: Array, grid: np.ndarray, jobs: Jobs) -> Solved:
    """From values at the times of all conditions."""
    positions = np.where(np.isnan(grid), 0, np.searchsorted(_all_times(grid), grid))[:, :-1]
    condition = jobs.first_time // grid.shape[1]
    own = jax.vmap(lambda ys, positions: ys[positions])(ys, jnp.asarray(positions)[condition])
    sound = jnp.isfinite(own).reshape(*own.shape[:2], -1).all(axis=2) | jnp.isnan(grid[:, :-1])[condition]
    return Solved(own, jnp.where(sound.all(axis=1), Failure.NONE, Failure.NOT_FINITE), jobs.earlier_steps)
