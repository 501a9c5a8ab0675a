"""Runs jobs through all stages of a model, and observes them at the times that were asked for."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.safe_derivatives import safely
from jaxfit.formulas.instants import ROUNDING
from jaxfit.simulate.discontinuities.instants import despite_rounding, snapped, snapped_up
from jaxfit.simulate.engines.base import OutputUse
from jaxfit.simulate.engines.registry import engine_type
from jaxfit.simulate.jobs import Mode, Solved, StageJobs, StageTask, Tolerances, per_job
from jaxfit.simulate.models.system import NO_EVENT, System, may_depend_on_parameters
from jaxfit.simulate.relative_reads import RelativeReads
from jaxfit.simulate.settings import SolverSettings

STEADY_TIME = 1e30  # the time that an observable gets in the steady state; unlike infinity, it is a number
_STEADY_STATE_GRID = np.array([[np.inf, np.nan]])
_OPERATIONS_PER_STATE = 20_000  # in a usual job: a hundred steps, with 200 operations in each
# On a GPU, a model with this many states gets a warp for each job, and keeps about half of its threads busy.
_STATES_FOR_A_WARP, _BUSY_THREADS = 100, 16


class JobBatch(NamedTuple):
    """Jobs, before they are taken through the stages. The first axis of every array is the job."""

    args: Array  # the arguments of the `System`
    condition: Array  # the job's row in the grids of output times
    active: Array  # whether the job is wanted
    key: Array  # the data of its random key
    tolerances: Tolerances
    varied: Array  # [job, argument]: which arguments are parameters, and not the numbers of a condition


class Simulated(NamedTuple):
    outputs: list[Array]  # for each stage [job, slot, column]; `Simulator.columns` names the columns
    failure: Array  # a `Failure` for each job
    steps: Array  # how many steps each job has attempted


class Simulator:
    """Simulates a system at each condition's output times. `run` and `equilibrate` are pure JAX functions.

    Args:
        system: The model, bound to the names of its arguments.
        settings: How it is solved.
        times: The output times of each condition.
        steady: Whether any job runs to a steady state.
        variables: The states and observables that will be read.
        relative: Gives the elements of those that need a small relative error. It is called only when a
            program is traced.

    Attributes:
        grids: For each stage that is reached, the output times [condition, slot]; see `StageTask.grid`.
        columns: For each such stage, where each variable begins in a flat row of outputs.
        widths: For each such stage, the length of that row.
        defers_stiff_solver: Whether the stiff solver takes so long to compile that this should wait until a
            job needs it.
        job_operations: A guess at the work of one job on lanes, or 0 for another engine. It helps to choose
            a device before any code is generated.
        job_threads: How many threads of a GPU one job keeps busy.
    """

    def __init__(
        self,
        system: System,
        settings: SolverSettings,
        times: Sequence[np.ndarray],
        steady: bool,
        variables: Collection[str],
        relative: Callable[[], RelativeReads] = RelativeReads,
    ) -> None:
        self.system, self.settings = system, settings
        self._observables = [name for name in system.model.observables if name in variables]
        stage_count = max(int(system.stage_of(row.max())) for row in times if row.size) + 1
        self.grids = [self._grid(stage, times) for stage in range(stage_count)]

        # An output time that is only a rounding error before a stage or an input's knot is moved onto that.
        knots = [stage.pieces.knots for stage in system.stages]
        self._boundaries = np.unique(np.concatenate([system.starts, *knots]))
        outputs = snapped_up(np.concatenate(times), self._boundaries)
        self._fixed_times = np.union1d(self._boundaries, outputs[np.isfinite(outputs)])
        # A time that is meant to be 0 is off by the rounding of larger ones, such as the first output's.
        later = self._fixed_times[self._fixed_times > system.starts[0]]
        self._time_scale = max(abs(system.starts[0]), abs(later[0]) if later.size else 0)
        self._refuse_early_events()

        self.columns: list[dict[str, int]] = []
        self.widths: list[int] = []
        names = (*system.states, *self._observables)
        for shapes in system.variable_shapes[:stage_count]:
            *offsets, width = np.cumsum([0, *(math.prod(shapes[name]) for name in names)]).tolist()
            self.columns.append(dict(zip(names, offsets, strict=True)))
            self.widths.append(width)

        use = OutputUse(steady, self._observables, self.columns, functools.cache(relative))
        self._engine = engine_type(system.model)(system, settings, use)
        state_count = max(map(math.prod, system.state_shapes))
        self.defers_stiff_solver = settings.switches_to_stiff and self._engine.is_large
        self.job_operations = _OPERATIONS_PER_STATE * state_count if self._engine.runs_on_lanes else 0
        self.job_threads = _BUSY_THREADS if state_count >= _STATES_FOR_A_WARP else 1

    @property
    def may_jump(self) -> bool:
        """Whether the model's rate may jump as the state passes a threshold."""
        return self._engine.may_jump

    def _grid(self, stage: int, times: Sequence[np.ndarray]) -> np.ndarray:
        """The output times within a stage. A condition that goes on also gets the next stage's start."""
        rows = []
        for condition_times in times:
            stages = self.system.stage_of(condition_times)
            row = np.unique(condition_times[stages == stage])
            rows.append(np.append(row, self.system.starts[stage + 1]) if np.any(stages > stage) else row)
        slots = max(map(len, rows)) + 1
        return np.array([np.concatenate([row, np.full(slots - len(row), np.nan)]) for row in rows])

    def _refuse_early_events(self) -> None:
        start = self.system.model.t0
        for number, event in enumerate(self.system.model.events, 1):
            fixed = [np.ravel(spec) for spec in event.times if not may_depend_on_parameters(spec)]
            first = np.concatenate([[np.inf], *fixed]).min()
            if first < start - ROUNDING * self._time_scale:
                raise InputError(
                    f"event {number} is at the time {first:g}, before the model's start, t0 = {start:g}. "
                    "Give the model an earlier t0 if the event is to count, or else take that time out."
                )

    def equilibrate(self, batch: JobBatch, mode: Mode) -> Solved:
        """The steady state [job, ...] that each job reaches before its own simulation."""
        y = _over_jobs(self.system.initial_state, mode)(batch.args)
        batch = batch._replace(condition=jnp.zeros_like(batch.condition))
        solved = self._run_stage(0, batch, y, jnp.zeros_like(batch.condition), mode, equilibrates=True)
        return solved._replace(ys=solved.ys[:, 0])

    def run(self, batch: JobBatch, mode: Mode, inherited: tuple[Array, Array] | None = None) -> Simulated:
        """Simulate the jobs through all stages.

        `inherited` says for each job whether it was pre-equilibrated, and gives the steady state from which
        it then begins.
        """
        system, args = self.system, batch.args
        system.watch_for_changes()
        y = _over_jobs(system.initial_state, mode)(args)
        if inherited is not None:
            inherits, steady_state = inherited
            y = jnp.where(per_job(inherits, y), _over_jobs(system.initial_state, mode)(args, steady_state), y)
        failure = steps = jnp.zeros(len(args), jnp.int32)
        outputs = []
        for stage, grid in enumerate(self.grids):
            if system.stages[stage].enter:
                y = _over_jobs(functools.partial(system.enter, stage), mode)(y, args)
            surviving = batch._replace(active=batch.active & (failure == Failure.NONE.value))
            ys, stage_failure, steps = self._run_stage(stage, surviving, y, steps, mode)
            failure = jnp.maximum(failure, stage_failure)
            outputs.append(self._observe(stage, batch, ys, mode))
            last_slot = np.maximum((~np.isnan(grid)).sum(axis=1) - 1, 0)
            y = ys[jnp.arange(len(y)), jnp.asarray(last_slot)[batch.condition]]
        return Simulated(outputs, failure, steps)

    def _run_stage(
        self, stage: int, batch: JobBatch, y: Array, steps: Array, mode: Mode, equilibrates: bool = False
    ) -> Solved:
        """Simulate the jobs that have outputs in this stage. Those with an invalid start fail at once."""
        system, args, condition, tolerances = self.system, batch.args, batch.condition, batch.tolerances
        grid = snapped_up(_STEADY_STATE_GRID if equilibrates else self.grids[stage], self._boundaries)
        freezes_time = equilibrates and system.model.file_details.freezes_time
        end = jnp.asarray(np.where(np.isnan(grid), -np.inf, grid).max(axis=1))[condition]
        switch_times = _over_jobs(self._switch_times, mode)(args)
        has_outputs = batch.active & (end > -jnp.inf)
        is_valid = jnp.isfinite(y).reshape(len(y), -1).all(axis=1) & ~jnp.isnan(switch_times).any(axis=1)
        has_early_event = ((switch_times < system.model.t0) & (system.switch_events != NO_EVENT)).any(axis=1)
        is_valid &= ~has_early_event
        # An event at the instant between two stages belongs to the later one. In frozen time, none fires.
        next_start = -np.inf if freezes_time else np.append(system.starts, np.inf)[stage + 1]
        jobs = StageJobs(
            args=args,
            start=jax.lax.stop_gradient(jax.vmap(functools.partial(system.start_time, stage))(args)),
            y0=y,
            switch_times=jnp.where(switch_times < next_start, switch_times, jnp.inf),
            times_offset=condition * grid.shape[1],
            end=end,
            earlier_steps=steps,
            rtol=tolerances.rtol,
            atol=tolerances.atol,
            max_steps=tolerances.max_steps,
            max_restarts=tolerances.max_restarts,
            deepens=tolerances.deepens,
            uses_embedded=tolerances.other_method,
            key=batch.key + jnp.uint32(stage),
            time_is_frozen=jnp.full(len(y), freezes_time),
            is_loose=tolerances.loose,
        )
        active = has_outputs & is_valid
        solved = self._engine.solve(StageTask(stage, grid, active, jobs, tolerances, batch.varied, mode))
        not_finite = Failure.NOT_FINITE if stage else Failure.BAD_INITIAL_STATE
        bad_start = jnp.where(has_early_event, Failure.EVENT_BEFORE_START, not_finite)
        failure = jnp.where(is_valid, solved.failure, bad_start)
        failure = jnp.where(has_outputs, failure, Failure.NONE).astype(jnp.int32)
        ys = solved.ys
        if mode.derivative == "reverse":  # entries that mean nothing must not reach a derivative
            is_output = jnp.asarray(~np.isnan(grid[:, :-1]))[condition]
            is_written = (has_outputs & (failure == Failure.NONE))[:, None] & is_output
            ys = jnp.where(per_job(is_written, ys), ys, 0)
        return Solved(ys, failure, jnp.where(active, solved.steps, steps))

    def _switch_times(self, args: Array) -> Array:
        """One job's switch times. If the state can jump, times that differ only by rounding become equal."""
        model, times = self.system.model, self.system.switch_times(args)
        timed_events = sum(bool(event.times) for event in model.events)
        state_can_jump = timed_events > 0 or model.mass is not None
        if model.file_details.lists_jumps or not times.size or not state_can_jump:
            return times
        if timed_events > 1:  # so that events at one instant act in the order of their list
            times = snapped(times, jnp.sort(jax.lax.stop_gradient(times)), self._time_scale)
        return snapped(times, self._fixed_times, self._time_scale)

    def _observe(self, stage: int, batch: JobBatch, ys: Array, mode: Mode) -> Array:
        """The outputs [job, slot, column]: the flattened states, followed by the observables."""
        if not self._observables:
            return ys.reshape(*ys.shape[:2], -1)
        output_row = functools.partial(self.system.output_row, stage, self._observables)
        times = np.nan_to_num(self.grids[stage][:, :-1], nan=self.system.starts[stage], posinf=STEADY_TIME)
        observe = despite_rounding(output_row, self.system.model.t0)
        over_slots = jax.vmap(safely(observe) if mode.derivative else observe, (0, 0, None))
        return jax.vmap(over_slots)(jnp.asarray(times)[batch.condition], ys, batch.args)


def _over_jobs(function: Callable[..., Any], mode: Mode) -> Callable[..., Any]:
    return jax.vmap(safely(function) if mode.derivative else function)
