"""Runs an `SDE` with diffrax, on one fixed grid of steps that all jobs share.

Importing diffrax is slow, so that waits until a model is an SDE.
"""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import InputError
from jaxfit.core.tracing import call_for_array
from jaxfit.simulate.discontinuities.instants import rounding
from jaxfit.simulate.engines.base import Engine, all_output_times, pick_outputs
from jaxfit.simulate.integrator.stops import SEARCHES
from jaxfit.simulate.jobs import Solved, StageJobs, StageTask, as_key
from jaxfit.simulate.models.base import Model
from jaxfit.simulate.models.stochastic import SDE
from jaxfit.simulate.models.system import System
from jaxfit.simulate.settings import SolverRequest, SolverSettings


class SDEEngine(Engine):
    @classmethod
    def choose_settings(cls, model: Model, request: SolverRequest) -> SolverSettings:
        """An SDE takes a diffrax solver, but no solver's name and none of the other choices."""
        import diffrax

        if not isinstance(request.solver, diffrax.AbstractSolver):
            return super().choose_settings(model, request)._replace(solver=diffrax.Euler())
        settings = super().choose_settings(model, request._replace(solver=None))
        if not isinstance(request.solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver):
            name = type(request.solver).__name__
            raise InputError(f"{name} cannot solve an SDE; use Euler, Heun or ShARK, for example")
        return settings._replace(solver=request.solver)

    @classmethod
    def check_functions(cls, system: System) -> None:
        y = jax.ShapeDtypeStruct(system.state_shapes[0], float)
        jax.eval_shape(functools.partial(_diffusion, system), np.zeros(()), y, system.args)

    @classmethod
    def depends_on_version(cls, system: System) -> bool:
        """Whether the drift has a switch, which adds a step to the grid."""
        return any(dependence.has_switches for dependence in system.time_dependence)

    def solve(self, task: StageTask) -> Solved:
        import diffrax
        import lineax

        system, solver, model = self.system, self.settings.solver, cast(SDE, self.system.model)
        pieces, shape, outputs = system.stages[0].pieces, task.jobs.y0.shape[1:], all_output_times(task.grid)
        # diffrax seeds each increment with its times in float32, which far from zero are the same for many
        # steps. So it is given the time since the start.
        times = self._step_times(outputs) - model.t0

        def drift(elapsed: Any, y: Array, args: Array) -> Array:
            # A step that begins at a switch sees the model after it.
            t = elapsed + model.t0 + jnp.maximum(2 * rounding(elapsed + model.t0, model.t0), 1e-15 * model.dt)
            return system.rate(0, t, y.reshape(shape), pieces.row_at(t), args).ravel()

        def diffusion(elapsed: Any, y: Array, args: Array) -> Any:
            matrix = _diffusion(system, elapsed + model.t0, y.reshape(shape), args)
            return lineax.DiagonalLinearOperator(matrix) if matrix.ndim == 1 else matrix

        def solve_job(job: StageJobs) -> Array:
            if len(times) == 1:
                return job.y0[None]
            noise_shape = jax.eval_shape(lambda: _diffusion(system, model.t0, job.y0, job.args)).shape[-1:]
            path = diffrax.UnsafeBrownianPath(noise_shape, as_key(job.key), levy_area=_levy_area(solver))
            terms: Any = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path))
            solution = diffrax.diffeqsolve(
                terms,
                solver,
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

        return pick_outputs(jax.vmap(solve_job)(task.jobs), task)

    def _step_times(self, outputs: np.ndarray) -> np.ndarray:
        """The ends of all steps. Each output time is one, because a Brownian path cannot be interpolated."""
        model, knots = cast(SDE, self.system.model), self.system.stages[0].pieces.knots
        stops = self._with_fixed_switches(np.unique([model.t0, *outputs, *knots[knots < outputs[-1]]]))
        counts = np.ceil(np.diff(stops) / model.dt - 1e-9).astype(int).clip(1)
        if counts.sum() > self.settings.max_steps:
            raise InputError(
                f"the SDE takes {counts.sum()} steps of dt, and max_steps is {self.settings.max_steps}"
            )
        stretches = (
            np.linspace(first, last, count, endpoint=False)
            for first, last, count in zip(stops, stops[1:], counts, strict=False)
        )
        return np.concatenate([*stretches, stops[-1:]])

    def _with_fixed_switches(self, stops: np.ndarray) -> np.ndarray:
        """Add those switches of the drift whose times depend on no parameter, and so suit all jobs."""
        system, start, span = self.system, stops[0], stops[-1] - stops[0]
        [dependence] = system.time_dependence
        if not dependence.has_switches:
            return stops

        @jax.jit
        def next_time(t: Array, stop: Array) -> Array:
            # With NaN for all arguments, a switch that depends on one is never found.
            after, unknown_args = t + rounding(t, start), jnp.full(system.args.shape, jnp.nan)
            piece = system.stages[0].pieces.row_at(after)
            switch = dependence.next_switch(after, span, span / SEARCHES, piece, unknown_args)
            return jnp.where(switch + rounding(switch, start) < stop, switch, stop)

        times = [float(start)]
        with jax.core.eval_context():  # this runs at once, even while a program is being traced
            for stop in stops[1:].tolist():
                while times[-1] < stop:
                    has_room = len(times) <= self.settings.max_steps
                    times.append(float(next_time(times[-1], stop)) if has_room else stop)
        return np.array(times)


def _diffusion(system: System, t: Any, y: Array, args: Array) -> Array:
    """The checked diffusion of the flat state: a vector for independent noises, or [state, noise]."""
    function = cast(SDE, system.model).diffusion
    noise = call_for_array("the diffusion", function, t, y, system.named(args, 0, t))
    if noise.shape in (y.shape, ()) or (len(y) == 1 and noise.shape == y.shape[1:]):
        return jnp.broadcast_to(noise, y.shape).ravel()
    if noise.shape[:-1] != y.shape:
        raise InputError(f"the diffusion returns shape {noise.shape}, but the state has shape {y.shape}")
    return noise.reshape(y.size, -1)


def _levy_area(solver: Any) -> Any:
    """The simplest kind of Brownian increment that the solver accepts.

    Only some solvers name one, and they name its abstract class, where a path needs the concrete one.
    """
    import diffrax

    abstract = getattr(solver, "minimal_levy_area", diffrax.AbstractBrownianIncrement)
    return getattr(diffrax, abstract.__name__.removeprefix("Abstract"))
