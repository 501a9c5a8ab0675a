"""Runs one stage of an ODE or a DAE on lanes, with its rules for differentiation.

Under the solver `auto` every job begins with the explicit solver. Those at which it fails are gathered and
run again with the stiff one, so a job's cost and result do not depend on the others.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure
from jaxfit.core.safe_derivatives import safely
from jaxfit.lanes.program import Plan, Program
from jaxfit.lanes.run import run_jobs
from jaxfit.simulate.dynamics import Dynamics
from jaxfit.simulate.integrator.adjoint import Adjoint
from jaxfit.simulate.integrator.forward import Forward
from jaxfit.simulate.integrator.integrate import Integration
from jaxfit.simulate.jobs import Solved, StageTask, per_job, row_shape
from jaxfit.simulate.relative_reads import RelativeReads
from jaxfit.simulate.settings import SolverSettings
from jaxfit.simulate.solvers.explicit import ExplicitStepper
from jaxfit.simulate.solvers.rosenbrock import RosenbrockStepper
from jaxfit.simulate.solvers.rosenbrock_tableaus import RODAS5P, Tableau
from jaxfit.simulate.solvers.stepper import Stepper

Arrays = dict[str, Array]

_TAPE_SIZE = 2**21  # numbers on each lane's tape, unless a large `max_steps` asks for more
# The inputs by which the outputs are differentiated, each with the result that holds its cotangent.
_COTANGENTS = {"y0": "bar_y", "args": "bar_args", "switch_times": "bar_switch_times"}


class LaneSolver:
    """Builds the lane programs of one stage as they are needed, and runs jobs through them."""

    def __init__(
        self, dynamics: Dynamics, settings: SolverSettings, steady: bool, reads: Callable[[], RelativeReads]
    ) -> None:
        self._dynamics, self._settings, self._steady, self._reads = dynamics, settings, steady, reads
        self._plans: dict[tuple[str | None, bool, bool], Plan] = {}
        row_size, max_steps = len(dynamics.algebraic) + 10, settings.max_steps
        self._tape_rows = int(np.clip(_TAPE_SIZE // row_size, max_steps // 8, 8 * max_steps))

    def solve(self, task: StageTask) -> Solved:
        """Run the task. JAX can differentiate the result in the mode that the task names."""
        jobs, tolerances, slots = task.jobs, task.tolerances, task.grid.shape[1] - 1
        inputs = jobs._asdict() | {"y0": jax.vmap(self._dynamics.to_engine)(jobs.y0, jobs.key)}
        inputs |= {"active": task.active, "loose": tolerances.loose}
        if self._settings.switches_to_stiff and task.mode.stiff:
            is_known_stiff = False if tolerances.stiff is None else tolerances.stiff
            inputs["stiff"] = tolerances.other_method | is_known_stiff
        if task.mode.derivative == "reverse":
            inputs |= jax.lax.stop_gradient(self._control_tangents(task))
        run = functools.partial(self._run_all_passes, task.grid, task.mode.stiff)
        ys, failure, steps = _differentiable(run, task.mode.derivative, slots)(inputs)
        return Solved(jax.vmap(jax.vmap(self._dynamics.from_engine))(ys), failure, steps)

    def _control_tangents(self, task: StageTask) -> Arrays:
        """A direction in which every parameter and state changes by about its own size, and none cancel.

        An adjoint has no error control of its own, so its forward pass controls the tangent along this.
        """
        system, jobs, generator = self._dynamics.system, task.jobs, np.random.default_rng(0)
        args, y0 = jax.lax.stop_gradient((jobs.args, jobs.y0))

        def scrambled(sizes: Array) -> Array:
            shape = sizes.shape[1:]
            return sizes * generator.uniform(0.5, 1, shape) * generator.choice([-1, 1], shape)

        d_args = scrambled(jnp.where(task.varied, jnp.where(args == 0, 1, abs(args)), 0))
        d_y0, d_switch_times = (
            jax.jvp(jax.vmap(safely(function)), (args,), (d_args,))[1]
            for function in (system.initial_state, system.switch_times)
        )
        # Where the state comes from an earlier stage or from a steady state, its true tangent is unknown.
        if len(system.stages) > 1 or self._steady:
            d_y0 = scrambled(abs(y0)) + (d_y0 if d_y0.shape == y0.shape else 0)
        _, d_y0 = jax.jvp(lambda y: jax.vmap(self._dynamics.to_engine)(y, jobs.key), (jobs.y0,), (d_y0,))
        return {"d_y0": d_y0, "d_args": d_args, "d_switch_times": d_switch_times}

    def _run_all_passes(
        self, grid: np.ndarray, has_stiff_pass: bool, derivative: str | None, inputs: Arrays, **tables: Array
    ) -> Arrays:
        """Run each job in its precision, first with the chosen solver and then, if need be, the stiff one.

        Among the inputs and the results, `stiff` marks the jobs that are known to need the stiff solver.
        """
        inputs, switches_to_stiff = dict(inputs), self._settings.switches_to_stiff
        active, loose = inputs.pop("active"), inputs.pop("loose")
        is_known_stiff = inputs.pop("stiff", jnp.zeros_like(active))
        all_tables = {"times": grid.ravel(), "pieces": self._dynamics.pieces.rows} | tables
        rows = {"ys": grid.shape[1] - 1, "d_ys": grid.shape[1] - 1, "tape": self._tape_rows}

        def run_pass(active: Array, in_float32: bool, is_stiff_pass: bool) -> Arrays:
            variant = derivative, is_stiff_pass, in_float32
            if variant not in self._plans:
                with jax.enable_x64(not in_float32):
                    shapes = jax.tree.map(row_shape, (inputs, all_tables))
                    self._plans[variant] = Plan(self._program(derivative, is_stiff_pass), *shapes)
            return run_jobs(self._plans[variant], active, inputs, all_tables, rows, self._settings.lanes)

        def run_in_precision(active: Array, in_float32: bool) -> Arrays:
            first = run_pass(active & ~is_known_stiff, in_float32, is_stiff_pass=False)
            gives_up = jnp.zeros_like(active)
            if switches_to_stiff and derivative is None:
                # In a search (`loose`), a job that has used all its steps is not worth a stiff attempt.
                gives_up = loose & (first["failure"] != Failure.NONE)
                gives_up &= first["steps"] >= inputs["max_steps"]
                first["failure"] = jnp.where(gives_up, Failure.TOO_MANY_STEPS.value, first["failure"])
            if not (switches_to_stiff and has_stiff_pass):
                return first | {"stiff": is_known_stiff}
            # Whatever ends an explicit job, such as an adjoint's full tape, may not end a stiff one.
            retries = is_known_stiff | ((first["failure"] != Failure.NONE) & ~gives_up)
            if derivative == "reverse":
                # A fast state that stays at 0 limits no step, and its adjoint overflows.
                retries |= ~jnp.isfinite(first["bar_y"]).all(axis=1)
            retries &= active
            second = run_pass(retries, in_float32, is_stiff_pass=True)
            return _merged(retries, second, first) | {"stiff": retries}

        if not self._settings.single or derivative == "reverse":
            return run_in_precision(active, in_float32=False)
        loose_results = run_in_precision(active & loose, in_float32=True)
        return _merged(loose, loose_results, run_in_precision(active & ~loose, in_float32=False))

    def _program(self, derivative: str | None, is_stiff_pass: bool) -> Program:
        settings = self._settings
        solver = RODAS5P if is_stiff_pass else settings.solver
        stepper: Stepper
        if isinstance(solver, Tableau):
            stepper = RosenbrockStepper(solver, self._dynamics.pattern)
        else:
            stepper = ExplicitStepper(solver, measures_stiffness=settings.switches_to_stiff)
        has_tangents = derivative is not None
        integration = Integration(self._dynamics, stepper, settings, self._steady, has_tangents)
        if derivative == "reverse":
            return Adjoint(integration, self._reads(), self._tape_rows).program()
        return Forward(integration, self._reads()).program()


def _merged(flags: Array, if_set: Arrays, otherwise: Arrays) -> Arrays:
    return {name: jnp.where(per_job(flags, array), if_set[name], array) for name, array in otherwise.items()}


def _differentiable(
    run: Callable[..., Arrays], derivative: str | None, slots: int
) -> Callable[[Arrays], tuple]:
    """A function from the inputs to `(ys, failure, steps)`, which JAX can differentiate in that mode.

    JAX cannot differentiate a kernel, so each rule runs another lane program: `run(derivative, inputs)`.
    """

    def values(inputs: Arrays) -> tuple:
        return forward_pass(inputs)[0]

    def jvp_rule(primals: tuple, tangents: tuple) -> tuple:
        [inputs], [d_inputs] = primals, tangents
        solved = run("forward", inputs | {f"d_{name}": d_inputs[name] for name in _COTANGENTS})
        no_tangent = np.zeros(solved["failure"].shape, jax.dtypes.float0)
        return (solved["ys"], solved["failure"], solved["steps"]), (solved["d_ys"], no_tangent, no_tangent)

    def forward_pass(inputs: Arrays) -> tuple:
        # The tangents among the inputs are only for the adjoint's error control.
        solved = run(None, {name: array for name, array in inputs.items() if not name.startswith("d_")})
        succeeded = inputs["active"] & (solved["failure"] == Failure.NONE)
        residuals = inputs | {"active": succeeded}, solved["stiff"]
        return (solved["ys"], solved["failure"], solved["steps"]), residuals

    def backward_pass(residuals: tuple[Arrays, Array], cotangents: tuple) -> tuple:
        (inputs, stiff), (bar_ys, _, _) = residuals, cotangents
        active = inputs["active"]
        adjoint_inputs = inputs | {
            "stiff": stiff,
            "first_seed": slots * jnp.arange(len(active), dtype=jnp.int32),
            # The tangent's error takes more steps than the state's.
            "max_steps": 4 * jnp.minimum(inputs["max_steps"], 2**28),
        }
        seeds = bar_ys.reshape(-1, bar_ys.shape[2])
        solved = run("reverse", adjoint_inputs, seeds=seeds)
        # A loose tolerance can let a state stray into a pole of the model, which only a tangent notices.
        failure = solved["failure"]
        retries = active & ((failure == Failure.STEP_TOO_SMALL) | (failure == Failure.NOT_FINITE))
        tighter = {
            "active": retries,
            "rtol": jnp.maximum(1e-3 * inputs["rtol"], 1e-13),
            "atol": 1e-3 * inputs["atol"],
        }
        solved = _merged(retries, run("reverse", adjoint_inputs | tighter, seeds=seeds), solved)
        bar_inputs: dict[str, Array | None] = dict.fromkeys(inputs)
        for name, result in _COTANGENTS.items():
            if result in solved:
                cotangent = jnp.where((solved["failure"] == Failure.NONE)[:, None], solved[result], jnp.nan)
                bar_inputs[name] = jnp.where(active[:, None], cotangent, 0)
        return (bar_inputs,)

    if derivative == "forward":
        forward = jax.custom_jvp(values)
        forward.defjvp(jvp_rule)
        return forward
    if derivative == "reverse":
        reverse = jax.custom_vjp(values)
        reverse.defvjp(forward_pass, backward_pass)
        return reverse
    return values
