"""Runs jobs through all stages of a model, and observes them at the times asked for."""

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
from jaxfit.simulate.discontinuities.instants import despite_rounding, raised, snapped
from jaxfit.simulate.dynamics import Dynamics
from jaxfit.simulate.engines import random_engines
from jaxfit.simulate.engines.diffrax_engine import solve_with_diffrax
from jaxfit.simulate.engines.lane_engine import LaneEngine, for_jobs
from jaxfit.simulate.integrator.integrate import MANY_STATES
from jaxfit.simulate.jobs import Jobs, Mode, Solved, Tolerances
from jaxfit.simulate.models.deterministic import DAE, ODE
from jaxfit.simulate.models.stochastic import SDE, Reactions
from jaxfit.simulate.models.system import System
from jaxfit.simulate.relative_reads import ALWAYS, Group, RelativeReads, all_of
from jaxfit.simulate.settings import Settings

STEADY_TIME = 1e30  # what an observable is given in the steady state, as a time that it can compute with
_STEADY_STATE = np.array([[np.inf, np.nan]])  # as a grid
_OPERATIONS_FOR_STATE = 20_000  # in a usual job: a hundred steps, with 200 in each
_STATES_OF_A_WARP, _USEFUL_THREADS = 100, 16  # a larger model gets a warp, and keeps about half of it busy


class Batch(NamedTuple):
    """Jobs, before they are sorted into stages. Every array has the job first."""

    args: Array
    condition: Array
    active: Array
    key: Array
    tolerances: Tolerances
    varied: Array  # [job, argument]: those that are parameters, and not the numbers of a condition


class Simulated(NamedTuple):
    outputs: list[Array]  # for each stage [job, slot, column]; `Simulator.columns` names the columns
    failure: Array  # [job]
    steps: Array  # [job]


class Simulator:
    """A system, with each condition's output times sorted into its stages. Its functions are pure."""

    def __init__(
        self,
        system: System,
        settings: Settings,
        times: Sequence[np.ndarray],
        steady: bool,
        variables: Collection[str],
        relative: Callable[[], RelativeReads] = RelativeReads,
    ) -> None:
        """`relative` is called once a program is traced. Its groups hold variables, each with an element."""
        self.system, self.settings = system, settings
        self._relative, self._reads = functools.cache(relative), functools.cache(self._reads_of_stage)
        self._observed = [name for name in system.model.observables if name in variables]
        reached = max(int(system.stage_of(own.max())) for own in times if own.size) + 1
        self.grids = [self._grid(stage, times) for stage in range(reached)]
        # An output that precedes a stage or a knot of an input only by rounding is taken there.
        self._edges = np.unique(
            np.concatenate([system.starts, *(phase.pieces.knots for phase in system.phases)])
        )
        outputs = raised(np.concatenate(times), self._edges)
        self._marks = np.union1d(self._edges, outputs[np.isfinite(outputs)])
        # A time that is meant to be 0 is off by the rounding of larger ones, such as the first output's.
        later = self._marks[self._marks > system.starts[0]]
        self._origin = max(abs(system.starts[0]), abs(later[0]) if later.size else 0)
        self._refuse_early_events()
        self.columns: list[dict[str, int]] = []  # where each variable begins
        self.widths: list[int] = []
        for known in system.variable_shapes[:reached]:
            shapes = {name: known[name] for name in (*system.states, *self._observed)}
            edges = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
            self.columns.append(dict(zip(shapes, edges, strict=False)))
            self.widths.append(edges[-1])
        # The stiff solver of a large model takes long to compile, so that waits until a job needs it.
        states = max(map(math.prod, system.state_shapes))
        self.defers_stiff_solver = settings.switches and states > MANY_STATES
        self._engines: list[Any] = []
        if settings.engine == "lanes":
            self._engines = [
                LaneEngine(dynamics, settings, steady, functools.partial(self._reads, dynamics.stage))
                for dynamics in stage_dynamics(system)
            ]
        elif isinstance(system.model, Reactions):
            self._engines = [random_engines.Gillespie(system, settings)]
        # For the choice of a device, which is made before any code is generated.
        self.job_operations = _OPERATIONS_FOR_STATE * states if self._engines else 0
        self.job_threads = _USEFUL_THREADS if states >= _STATES_OF_A_WARP else 1

    @property
    def may_jump(self) -> bool:
        """Whether the rate of an ODE or a DAE has a comparison of a state that is more than a guard."""
        if not isinstance(self.system.model, ODE):
            return False
        stages = [engine.dynamics for engine in self._engines] or stage_dynamics(self.system)
        return any(stage.may_jump for stage in stages)

    def _refuse_early_events(self) -> None:
        start = self.system.model.t0
        for number, event in enumerate(self.system.model.events, 1):
            fixed = [np.ravel(spec) for spec in event._times if not (isinstance(spec, str) or callable(spec))]
            first = np.concatenate([[np.inf], *fixed]).min()
            if first < start - ROUNDING * self._origin:
                raise InputError(
                    f"event {number} is at the time {first:g}, before the model's start, t0 = {start:g}. "
                    "Give the model an earlier t0 if the event is to count, or else take that time out."
                )

    def _switch_times(self, args: Array) -> Array:
        """Those of one job. Where the state can jump, times that differ only by rounding are made equal."""
        model, times = self.system.model, self.system.switch_times(args)
        timed_events = sum(bool(event._times) for event in model.events)
        if model._states_its_jumps or not times.size or not (timed_events or isinstance(model, DAE)):
            return times
        if timed_events > 1:  # so that they act in the order of their list
            times = snapped(times, jnp.sort(jax.lax.stop_gradient(times)), self._origin)
        return snapped(times, self._marks, self._origin)

    def _reads_of_stage(self, stage: int) -> RelativeReads:
        """In terms of the engine's state."""
        relative, columns = self._relative(), self.columns[stage]
        dynamics = self._engines[stage].dynamics if self._engines else Dynamics(self.system, stage)
        zero_at, groups = dynamics.observed(self._observed)
        sizes = {name: math.prod(shape) for name, shape in self.system.variable_shapes[stage].items()}

        def of_states(of_variables: Collection[Group]) -> set[Group]:
            present = (group for group in of_variables if all(at < sizes[name] for name, at in group))
            alternatives = (all_of([zero_at[columns[name] + at] for name, at in group]) for group in present)
            return set().union(*alternatives) - ALWAYS

        # The model's own observables, a mass matrix and a later stage may scale up any state.
        is_plain = not (self._observed or dynamics.form or self.system.phases[1:])
        scaled = of_states(relative.scaled) if is_plain and relative.scaled is not None else None
        return relative._replace(groups=of_states(relative.groups) | (groups - ALWAYS), scaled=scaled)

    def _grid(self, stage: int, times: Sequence[np.ndarray]) -> np.ndarray:
        """The times [condition, slot], each row closed by NaN.

        A condition that goes on ends with the next stage's start.
        """
        rows = []
        for own in times:
            stages = self.system.stage_of(own)
            handover = self.system.starts[stage + 1 : stage + 1 + np.any(stages > stage)]
            rows.append(np.concatenate([np.unique(own[stages == stage]), handover]))
        slots = max(map(len, rows)) + 1
        return np.array([np.pad(row, (0, slots - len(row)), constant_values=np.nan) for row in rows])

    def equilibrate(self, batch: Batch, mode: Mode) -> Solved:
        """The steady state that each job reaches before its own simulation."""
        y = _mapped(self.system.initial_state, mode)(batch.args)
        batch = batch._replace(condition=jnp.zeros_like(batch.condition))
        steps, frozen = jnp.zeros_like(batch.condition), self.system.model._freezes_time
        solved = self._stage(0, _STEADY_STATE, batch, y, steps, mode, frozen)
        return solved._replace(ys=solved.ys[:, 0])

    def run(self, batch: Batch, mode: Mode, inherited: tuple[Array, Array] | None = None) -> Simulated:
        """`inherited` has a flag and a state for each job; where the flag is set, the job begins there."""
        system, args = self.system, batch.args
        y = _mapped(system.initial_state, mode)(args)
        if inherited is not None:
            y = jnp.where(
                for_jobs(inherited[0], y), _mapped(system.initial_state, mode)(args, inherited[1]), y
            )
        failure = steps = jnp.zeros(len(args), jnp.int32)
        outputs = []
        for stage, grid in enumerate(self.grids):
            if system.phases[stage].enter:
                y = _mapped(functools.partial(system.enter, stage), mode)(y, args)
            ys, more, steps = self._stage(
                stage, grid, batch._replace(active=batch.active & (failure == 0)), y, steps, mode
            )
            failure = jnp.maximum(failure, more)
            outputs.append(self._observe(stage, batch, ys, mode))
            y = ys[
                jnp.arange(len(y)),
                jnp.asarray(np.maximum((~np.isnan(grid)).sum(axis=1) - 1, 0))[batch.condition],
            ]
        return Simulated(outputs, failure, steps)

    def _stage(
        self,
        stage: int,
        grid: np.ndarray,
        batch: Batch,
        y: Array,
        steps: Array,
        mode: Mode,
        frozen: bool = False,
    ) -> Solved:
        """A job that is idle here does not fail."""
        system, (args, condition, active, key, tolerances, _) = self.system, batch
        grid = raised(grid, self._edges)
        end = jnp.asarray(np.where(np.isnan(grid), -np.inf, grid).max(axis=1))[condition]
        switch_times = _mapped(self._switch_times, mode)(args)
        wanted = active & (end > -jnp.inf)
        sound = jnp.isfinite(y).reshape(len(y), -1).all(axis=1) & ~jnp.isnan(switch_times).any(axis=1)
        is_early = ((switch_times < system.model.t0) & (system.switch_events >= 0)).any(axis=1)
        sound &= ~is_early
        # An event at the instant between two stages belongs to the later one.
        over = -np.inf if frozen else np.append(system.starts, np.inf)[stage + 1]
        jobs = Jobs(
            args,
            jax.lax.stop_gradient(jax.vmap(functools.partial(system.start_time, stage))(args)),
            y,
            jnp.where(switch_times < over, switch_times, jnp.inf),
            condition * grid.shape[1],
            end,
            steps,
            tolerances.rtol,
            tolerances.atol,
            tolerances.max_steps,
            tolerances.most_restarts,
            tolerances.deepens,
            tolerances.other_method,
            key + jnp.uint32(stage),
            jnp.full(len(y), frozen),
        )
        solved = self._solve(stage, grid, wanted & sound, jobs, batch, mode)
        not_finite = Failure.NOT_FINITE if stage else Failure.BAD_INITIAL_STATE
        unsound = jnp.where(is_early, Failure.EVENT_BEFORE_START, not_finite)
        failure = jnp.where(wanted, jnp.where(sound, solved.failure, unsound), Failure.NONE).astype(jnp.int32)
        ys = solved.ys
        if mode.derivative == "reverse":  # what holds no meaning must not reach a derivative
            written = (wanted & (failure == Failure.NONE))[:, None] & jnp.asarray(~np.isnan(grid[:, :-1]))[
                condition
            ]
            ys = jnp.where(for_jobs(written, ys), ys, 0)
        return Solved(ys, failure, jnp.where(wanted & sound, solved.steps, steps))

    def _solve(
        self, stage: int, grid: np.ndarray, active: Array, jobs: Jobs, batch: Batch, mode: Mode
    ) -> Solved:
        system, settings = self.system, self.settings
        if settings.engine == "lanes":
            probe = self._probe(jobs, batch.varied) if mode.derivative == "reverse" else None
            return self._engines[stage].solve(grid, active, jobs, batch.tolerances, mode, probe)
        if isinstance(system.model, ODE):
            return solve_with_diffrax(system, stage, settings, grid, active, jobs, self._reads(stage), mode)
        if isinstance(system.model, Reactions):
            return self._engines[0].solve(grid, active, jobs)
        if isinstance(system.model, SDE):
            return random_engines.solve_sde(system, settings, grid, active, jobs)
        return random_engines.solve_with_function(system, grid, active, jobs)

    def _probe(self, jobs: Jobs, varied: Array) -> Jobs:
        """A direction in which every parameter and state changes by about its own size, and none cancel."""
        system, (args, y0) = self.system, jax.lax.stop_gradient((jobs.args, jobs.y0))

        fixed = np.random.default_rng(0)

        def mixed(sizes: Array) -> Array:
            return sizes * fixed.uniform(0.5, 1, sizes.shape[1:]) * fixed.choice([-1, 1], sizes.shape[1:])

        direction = mixed(jnp.where(varied, jnp.where(args == 0, 1, abs(args)), 0))
        start, switches = (
            jax.jvp(jax.vmap(safely(function)), (args,), (direction,))[1]
            for function in (system.initial_state, system.switch_times)
        )
        # Where the state comes from an earlier stage or from a steady state, its true tangent is unknown.
        inherits = len(system.phases) > 1 or self._engines[0].steady
        start = mixed(abs(y0)) + (start if start.shape == y0.shape else 0) if inherits else start
        return jobs._replace(args=direction, y0=start, switch_times=switches)

    def _observe(self, stage: int, batch: Batch, ys: Array, mode: Mode) -> Array:
        if not self._observed:
            return ys.reshape(*ys.shape[:2], -1)

        def observe(t: Array, y: Array, args: Array) -> Array:
            values = self.system.observe(stage, self._observed, t, y, args)
            return jnp.concatenate([y.ravel(), *(value.ravel() for value in values)])

        times = np.nan_to_num(self.grids[stage][:, :-1], nan=self.system.starts[stage], posinf=STEADY_TIME)
        exact = despite_rounding(observe, self.system.model.t0)
        at_times = jax.vmap(safely(exact) if mode.derivative else exact, (0, 0, None))
        return jax.vmap(at_times)(jnp.asarray(times)[batch.condition], ys, batch.args)


def _mapped(function: Callable[..., Any], mode: Mode) -> Callable[..., Any]:
    return jax.vmap(safely(function) if mode.derivative else function)


def stage_dynamics(system: System) -> list[Dynamics]:
    return [Dynamics(system, stage) for stage in range(len(system.phases))]


def try_everything(system: System) -> None:
    """Call the user's functions that `System` has not, which checks them and notes what they read."""
    model, y = system.model, jax.ShapeDtypeStruct(system.state_shapes[0], float)
    if isinstance(model, ODE):
        stage_dynamics(system)
    elif isinstance(model, Reactions):
        jax.eval_shape(functools.partial(random_engines.propensities, system), y, system.args)
    elif isinstance(model, SDE):
        jax.eval_shape(functools.partial(random_engines.diffusion, system), np.zeros(()), y, system.args)
