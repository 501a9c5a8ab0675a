"""Runs one stage of an ODE or DAE on lanes, with its rules for differentiation.

Under the solver `auto` every job begins with the explicit solver. Those that it gives up are gathered and
run again with the stiff one, so a job's cost and result do not depend on the others.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Plan
from jaxfit.lanes.run import run_jobs
from jaxfit.simulate.dynamics import Dynamics
from jaxfit.simulate.integrator.adjoint import Adjoint
from jaxfit.simulate.integrator.forward import Forward
from jaxfit.simulate.integrator.integrate import Integration
from jaxfit.simulate.jobs import Jobs, Mode, Solved, Tolerances
from jaxfit.simulate.relative_reads import RelativeReads
from jaxfit.simulate.settings import Settings
from jaxfit.simulate.solvers.explicit import ExplicitStepper
from jaxfit.simulate.solvers.rosenbrock import RosenbrockStepper
from jaxfit.simulate.solvers.rosenbrock_solvers import AbstractRosenbrock, Rodas5P
from jaxfit.simulate.solvers.stepper import Stepper

Arrays = dict[str, Array]

_TAPE_NUMBERS = 2**21  # for each lane, unless a large `max_steps` asks for more
_VARIED = ("y0", "args", "switch_times")


class LaneEngine:
    def __init__(
        self, dynamics: Dynamics, settings: Settings, steady: bool, reads: Callable[[], RelativeReads]
    ) -> None:
        self.dynamics, self.settings, self.steady, self._reads = dynamics, settings, steady, reads
        self._plans: dict[tuple, Plan] = {}
        most = settings.max_steps
        self._tape_rows = int(np.clip(_TAPE_NUMBERS // (len(dynamics.algebraic) + 10), most // 8, 8 * most))

    def solve(
        self,
        grid: np.ndarray,
        active: Array,
        jobs: Jobs,
        tolerances: Tolerances,
        mode: Mode,
        probe: Jobs | None,
    ) -> Solved:
        """`probe` has the direction whose tangent controls the error of an adjoint."""
        dynamics, to_engine = self.dynamics, jax.vmap(self.dynamics.to_engine)
        inputs = jobs._asdict() | {"y0": to_engine(jobs.y0, jobs.key)}
        tables = {"times": grid.ravel(), "pieces": dynamics.phase.pieces.rows}
        slots = grid.shape[1] - 1

        def run(derivative: str | None, inputs: Arrays, more_tables: Arrays | None = None) -> Arrays:
            given, everything = dict(inputs), tables | (more_tables or {})
            return self._in_both_precisions(derivative, mode.stiff, given, everything, slots)

        inputs |= {"active": active, "loose": tolerances.loose}
        if self.settings.switches and mode.stiff:
            inputs["stiff"] = tolerances.other_method | (
                False if tolerances.stiff is None else tolerances.stiff
            )
        if probe is not None:
            _, direction = jax.jvp(lambda y: to_engine(y, jobs.key), (jobs.y0,), (probe.y0,))
            inputs |= jax.lax.stop_gradient(
                {"d_y0": direction, "d_args": probe.args, "d_switch_times": probe.switch_times}
            )
        ys, failure, steps = _differentiable(run, mode.derivative, slots)(inputs)
        return Solved(jax.vmap(jax.vmap(dynamics.from_engine))(ys), failure, steps)

    def _in_both_precisions(
        self, derivative: str | None, stiff: bool, inputs: Arrays, tables: dict, slots: int
    ) -> Arrays:
        """The input and the result `stiff` mark the jobs that are known to need the stiff solver."""
        active, loose = inputs.pop("active"), inputs.pop("loose")
        known = inputs.pop("stiff", jnp.zeros_like(active))

        def run(active: Array, single: bool) -> Arrays:
            first = self._run((derivative, False, single), active & ~known, inputs, tables, slots)
            spent = jnp.zeros_like(active)
            if self.settings.switches and derivative is None:
                # A search has no time for a second attempt at a job that has used all its steps.
                spent = loose & (first["failure"] != Failure.NONE) & (first["steps"] >= inputs["max_steps"])
                first["failure"] = jnp.where(spent, Failure.TOO_MANY_STEPS.value, first["failure"])
            if not (self.settings.switches and stiff):
                return first | {"stiff": known}
            # Whatever ends an explicit job, such as an adjoint's full tape, may not end a stiff one.
            again = known | ((first["failure"] != Failure.NONE) & ~spent)
            if derivative == "reverse":
                # A fast state that stays at 0 limits no step, and its adjoint overflows.
                again |= ~jnp.isfinite(first["bar_y"]).all(axis=1)
            again &= active
            second = self._run((derivative, True, single), again, inputs, tables, slots)
            return _merged(again, second, first) | {"stiff": again}

        if not self.settings.single or derivative == "reverse":
            return run(active, single=False)
        return _merged(loose, run(active & loose, single=True), run(active & ~loose, single=False))

    def _run(
        self, variant: tuple[str | None, bool, bool], active: Array, inputs: Arrays, tables: dict, slots: int
    ) -> Arrays:
        derivative, second_pass, single = variant
        if variant not in self._plans:
            with jax.enable_x64(not single):
                shapes = jax.tree.map(row_shape, (inputs, tables))
                self._plans[variant] = Plan(self._program(derivative, second_pass).program(), *shapes)
        rows = {"ys": slots, "d_ys": slots, "tape": self._tape_rows}
        return run_jobs(self._plans[variant], active, inputs, tables, rows, self.settings.lanes)

    def _program(self, derivative: str | None, second_pass: bool) -> Forward:
        integration, refines = self._integration(second_pass), self.settings.follows_sizes
        if derivative == "reverse":
            return Adjoint(integration, self._tape_rows, self._reads(), refines)
        return Forward(integration, derivative == "forward", self._reads(), refines)

    def _integration(self, second_pass: bool) -> Integration:
        solver = Rodas5P() if second_pass else self.settings.solver
        stepper: Stepper
        if isinstance(solver, AbstractRosenbrock):
            stepper = RosenbrockStepper(solver.tableau, self.dynamics.pattern)
        else:
            stepper = ExplicitStepper(solver, self.settings.switches)
        return Integration(self.dynamics, stepper, self.steady, self.settings.max_step_size)


def row_shape(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[1:], jax.dtypes.canonicalize_dtype(array.dtype))


def for_jobs(flags: Array, like: Array) -> Array:
    return flags.reshape(flags.shape + (1,) * (like.ndim - flags.ndim))


def _merged(flags: Array, yes: Arrays, no: Arrays) -> Arrays:
    return {name: jnp.where(for_jobs(flags, no[name]), yes[name], no[name]) for name in no}


def _differentiable(
    run: Callable[..., Arrays], derivative: str | None, slots: int
) -> Callable[[Arrays], tuple]:
    def values(inputs: Arrays) -> tuple:
        return remembering(inputs)[0]

    def with_tangents(primals: tuple, tangents: tuple) -> tuple:
        solved = run("forward", primals[0] | {f"d_{name}": tangents[0][name] for name in _VARIED})
        none = np.zeros(solved["failure"].shape, jax.dtypes.float0)
        return (solved["ys"], solved["failure"], solved["steps"]), (solved["d_ys"], none, none)

    def remembering(inputs: Arrays) -> tuple:
        solved = run(None, {name: array for name, array in inputs.items() if not name.startswith("d_")})
        active = inputs["active"] & (solved["failure"] == Failure.NONE)
        return (solved["ys"], solved["failure"], solved["steps"]), (
            inputs | {"active": active},
            solved["stiff"],
        )

    def pulled_back(remembered: tuple[Arrays, Array], cotangents: tuple) -> tuple:
        (inputs, stiff), seeds = remembered, cotangents[0]
        active = inputs["active"]
        # The tangent's error takes more steps than the state's.
        more = {
            "stiff": stiff,
            "first_seed": slots * jnp.arange(len(active), dtype=jnp.int32),
            "max_steps": 4 * jnp.minimum(inputs["max_steps"], 2**28),
        }
        given, tables = inputs | more, {"seeds": seeds.reshape(-1, seeds.shape[2])}
        solved = run("reverse", given, tables)
        # A loose tolerance can let a state stray into a pole of the model, which only a tangent notices.
        again = active & (
            (solved["failure"] == Failure.STEP_TOO_SMALL) | (solved["failure"] == Failure.NOT_FINITE)
        )
        tighter = {
            "active": again,
            "rtol": jnp.maximum(1e-3 * inputs["rtol"], 1e-13),
            "atol": 1e-3 * inputs["atol"],
        }
        solved = _merged(again, run("reverse", given | tighter, tables), solved)
        pulled: dict[str, Array | None] = dict.fromkeys(inputs)
        for name, result in zip(_VARIED, ("bar_y", "bar_args", "bar_switch_times"), strict=True):
            if result in solved:
                known = jnp.where((solved["failure"] == Failure.NONE)[:, None], solved[result], jnp.nan)
                pulled[name] = jnp.where(active[:, None], known, 0)
        return (pulled,)

    if derivative == "forward":
        forward = jax.custom_jvp(values)
        forward.defjvp(with_tangents)
        return forward
    if derivative == "reverse":
        reverse = jax.custom_vjp(values)
        reverse.defvjp(remembering, pulled_back)
        return reverse
    return values
