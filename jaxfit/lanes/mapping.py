"""Applies a function of one job to many jobs, as `jax.vmap` does, but in a single kernel on a CPU.

XLA compiles a function that picks from short arrays and adds them up into dozens of loops, each with a pass
through memory. Here it is one stretch of vector code, in which picking costs nothing, and every program that
calls the function shares that code.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jaxfit.core import devices
from jaxfit.lanes.program import Changes, Fetch, Lane, Move, Plan, Program
from jaxfit.lanes.run import cpu_kernel, run_jobs


class Mapped:
    """Wraps `function(shared, per_job)`, whose arguments and result are pytrees of arrays."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self._function = function
        self._plans: dict[tuple, tuple[Plan, Any]] = {}

    def __call__(self, shared: Any, per_job: Any, active: Array) -> Any:
        """Apply the function to each job.

        Args:
            shared: The first argument, which is the same for all jobs.
            per_job: The second argument, with a leading axis of jobs.
            active: For each job, whether its result is wanted. The others' results are undefined.

        Returns:
            The results, with a leading axis of jobs. None off the CPU, or if no code can be generated.
        """
        if devices.platform() != "cpu":
            return None
        arguments = jax.tree.map(lambda array: jnp.asarray(array)[None], shared), per_job
        tables, argument_tree = _numbered_leaves("table", arguments), jax.tree.structure(arguments)
        rows = {name: ShapeDtypeStruct(table.shape[1:], table.dtype) for name, table in tables.items()}
        key = argument_tree, *rows.values()
        if key not in self._plans:
            self._plans[key] = self._trace(argument_tree, rows, len(jax.tree.leaves(shared)))
        plan, result_tree = self._plans[key]
        if isinstance(cpu_kernel(plan), str):
            return None
        inputs = {"job": jnp.arange(len(active), dtype=jnp.int32)}
        return jax.tree.unflatten(result_tree, run_jobs(plan, active, inputs, tables, {}).values())

    def _trace(self, argument_tree: Any, tables: dict[str, Any], shared_count: int) -> tuple[Plan, Any]:
        """Return a plan with one round, and the structure of its result. The shared tables come first."""
        function = jax.jit(lambda *arrays: self._function(*jax.tree.unflatten(argument_tree, arrays)))
        shapes = function.eval_shape(*tables.values())
        results = _numbered_leaves("result", shapes)

        def begin(lane: Lane) -> Changes:
            # The arguments are fetched from tables. As inputs, they would be fixed for the job, and so the
            # whole function would be hoisted, with all its results passing through memory once more.
            fetched = {
                name: Fetch(name, 0 if position < shared_count else lane.job)
                for position, name in enumerate(tables)
            }
            return fetched | {name: jnp.zeros(spec.shape, spec.dtype) for name, spec in results.items()}

        def compute(lane: Lane) -> Changes:
            return _numbered_leaves("result", function(*(vars(lane)[name] for name in tables)))

        program = Program(begin, [Move(None, compute)], lambda lane: True, list(results), compact=True)
        return Plan(program, {"job": ShapeDtypeStruct((), jnp.int32)}, tables), jax.tree.structure(shapes)


def _numbered_leaves(prefix: str, tree: Any) -> dict[str, Any]:
    return {f"{prefix}{number}": leaf for number, leaf in enumerate(jax.tree.leaves(tree))}
