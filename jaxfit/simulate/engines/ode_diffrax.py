"""The plain engine, `vmap(diffeqsolve)`: slower, but open to every diffrax solver and controller."""

import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.core.domains import Continued
from jaxfit.core.errors import Failure
from jaxfit.core.safe_derivatives import safely
from jaxfit.simulate.dynamics import Dynamics, uneven_direction
from jaxfit.simulate.engines.diffrax_jumps import meets_jump, watching, without_derivative
from jaxfit.simulate.engines.diffrax_refinement import refined
from jaxfit.simulate.engines.diffrax_stops import StoppingController, next_stop
from jaxfit.simulate.integrator.domain_check import MARGIN
from jaxfit.simulate.integrator.stops import FEWEST_STEPS
from jaxfit.simulate.jobs import Solved, StageJobs, StageTask
from jaxfit.simulate.models.system import System
from jaxfit.simulate.relative_reads import RelativeReads
from jaxfit.simulate.settings import SolverSettings


def solve_with_diffrax(
    dynamics: Dynamics, settings: SolverSettings, reads: RelativeReads, task: StageTask
) -> Solved:
    system, stage, grid, active, jobs, mode = (
        dynamics.system,
        task.stage,
        task.grid,
        task.active,
        task.jobs,
        task.mode,
    )
    pieces = system.stages[stage].pieces
    continued = Continued(lambda t, y, args: system.rate(stage, t, y, pieces.row_at(t), args))
    comparisons = dynamics.comparisons() if mode.derivative else None

    def solve(active: Array, job: StageJobs, is_final: bool = True) -> Solved:
        # This engine has no hook between steps, so each stage of a step is held to the margin.
        margin = uneven_direction(jnp.full(job.y0.size, MARGIN, float)).reshape(job.y0.shape) * job.atol
        rate = safely(functools.partial(continued.within, margin))
        start, end = job.start, jnp.where(active, job.end, job.start)
        times = jnp.asarray(grid)[job.times_offset // grid.shape[1]]
        # As on lanes, the model is not asked at the very end, where it may jump.
        latest = end - 1e-15 * abs(end)
        term: Any = diffrax.ODETerm(lambda t, y, args: rate(jnp.where(t < latest, t, latest), y, args))
        controller = _controller(system, stage, settings, job._replace(end=end), times)
        watches = False
        if is_final and comparisons and comparisons.count:
            test = functools.partial(meets_jump, dynamics, comparisons, jax.lax.stop_gradient(job))
            controller, watches = watching(controller, lambda first, last: test(first, last)), True
        solution = diffrax.diffeqsolve(
            term,
            settings.solver,
            start,
            end,
            settings.dt0,
            job.y0,
            job.args,
            saveat=diffrax.SaveAt(ts=jnp.fmin(times, end), controller_state=watches),
            stepsize_controller=controller,
            max_steps=settings.max_steps,
            throw=False,
        )
        ys, result = jnp.asarray(solution.ys), solution.result
        failure = jnp.select(
            [
                (result == diffrax.RESULTS.successful) & jnp.isfinite(ys).all(),
                result == diffrax.RESULTS.max_steps_reached,
                result == diffrax.RESULTS.dt_min_reached,
                result == diffrax.RESULTS.successful,
            ],
            [Failure.NONE, Failure.TOO_MANY_STEPS, Failure.STEP_TOO_SMALL, Failure.NOT_FINITE],
            Failure.SOLVER,
        )
        steps = job.earlier_steps + solution.stats["num_steps"]
        is_hair = reads.mask(job.y0.size).reshape(job.y0.shape) & (ys < 0) & (ys > -margin)
        ys -= jax.lax.stop_gradient(jnp.where(is_hair, ys, 0))
        if is_final and comparisons:
            has_jumped = solution.controller_state[0] if watches else False
            ys = without_derivative(jnp.asarray(has_jumped | comparisons.is_out_of_reach), ys, job.args)
        return Solved(ys[:-1], failure.astype(jnp.int32), steps.astype(jnp.int32))

    def solve_and_refine(active: Array, job: StageJobs) -> Solved:
        is_output = ~jnp.isnan(jnp.asarray(grid)[job.times_offset // grid.shape[1], :-1])
        fixed = jax.lax.stop_gradient(job)
        solved, atol = refined(functools.partial(solve, is_final=False), active, fixed, is_output, reads)
        # No derivative passes through the loop that finds the tolerances.
        return solve(active, job._replace(atol=atol)) if mode.derivative else solved

    return jax.vmap(solve_and_refine if settings.follows_sizes else solve)(active, jobs)


def _controller(system: System, stage: int, settings: SolverSettings, job: StageJobs, outputs: Array) -> Any:
    controller: Any = settings.controller
    dependence, span = system.time_dependence[stage], job.end - job.start
    longest: Any = settings.max_step_size
    jumps = jnp.concatenate([job.switch_times, system.stages[stage].pieces.knots])
    if dependence.may_hide_pulse:
        longest = jnp.minimum(longest, span / FEWEST_STEPS)
        jumps = jnp.append(jumps, jnp.where(outputs > job.start, outputs, jnp.inf))
    if controller is None:
        # Without a least step, one member that turns NaN holds up the batch until max_steps.
        controller = diffrax.PIDController(
            job.rtol, job.atol, dtmin=1e-14 * span, dtmax=longest, force_dtmin=False
        )
    if not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        return controller
    if dependence.switches or dependence.may_hide_pulse:
        return StoppingController(
            controller, lambda t, args: next_stop(system, stage, t, job.start, job.end, jumps, args)
        )
    if jumps.size:
        # After a jump at the very end, the step that is left would be below the least one.
        inside = jnp.where(jumps < job.end - 1e-13 * span, jumps, jnp.inf)
        return diffrax.ClipStepSizeController(controller, jump_ts=jnp.sort(inside))
    return controller
