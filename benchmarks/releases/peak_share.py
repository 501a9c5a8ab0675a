"""The share of one core's floating-point peak that the lane engine reaches, for `population_speed`.

It counts only the arithmetic of the solver's attempted steps, and divides it by the time of whole
evaluations. So error control, interpolation, idle lanes and the comparison with the data all count as lost.
"""

import ctypes
import functools
from collections import Counter
from collections.abc import Iterable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from llvmlite import binding as llvm

import jaxfit
from benchmarks.common.harness import cpu_seconds
from benchmarks.releases.timing_worker import points_near_nominal
from jaxfit.lanes.frontend.outline import outline
from jaxfit.lanes.ir.graph import Level, Node
from jaxfit.lanes.ir.kernel import Routine
from jaxfit.lanes.passes.arithmetic import settle_arithmetic
from jaxfit.lanes.program import Plan
from jaxfit.objective.protocol import Members
from jaxfit.simulate.engines import ode_lanes

OPERATIONS = {"add": 1, "sub": 1, "mul": 1, "div": 1, "sqrt": 1, "rsqrt": 2, "fma": 2}
CHAINS, TURNS = 12, 10**7  # independent multiply-adds fill the pipelines, and still fit into the registers


def measure_peak() -> float:
    """Return the operations a second of a loop that has only fused multiply-adds, on the widest vectors."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features()
    width = 8 if features.get("avx512f") else 4 if features.get("avx") else 2
    vector, chains = f"<{width} x double>", range(CHAINS)
    multiply_add = f"{vector} @llvm.fmuladd.v{width}f64"
    lines = [
        f"declare {multiply_add}({vector}, {vector}, {vector})",
        'define void @run(ptr %memory) "min-legal-vector-width"="512" {',
        f"entry:\n%half = load {vector}, ptr %memory, align 8",
        *(f"%first{n} = load volatile {vector}, ptr %memory, align 8" for n in chains),
        "br label %loop\nloop:\n%turn = phi i64 [0, %entry], [%following, %loop]",
        *(f"%old{n} = phi {vector} [%first{n}, %entry], [%new{n}, %loop]" for n in chains),
        *(f"%new{n} = call {multiply_add}({vector} %old{n}, {vector} %half, {vector} %half)" for n in chains),
        f"%following = add i64 %turn, 1\n%goes_on = icmp ult i64 %following, {TURNS}",
        "br i1 %goes_on, label %loop, label %exit\nexit:",
        *(f"store volatile {vector} %new{n}, ptr %memory, align 8" for n in chains),
        "ret void\n}",
    ]
    machine = llvm.Target.from_default_triple().create_target_machine(
        llvm.get_host_cpu_name(), features.flatten()
    )
    with llvm.create_mcjit_compiler(llvm.parse_assembly("\n".join(lines)), machine) as engine:
        engine.finalize_object()
        run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("run"))
        memory = np.full(width, 0.5)
        seconds = min(cpu_seconds(lambda: run(memory.ctypes.data)) for _ in range(5))
    return 2 * width * CHAINS * TURNS / seconds


def count_operations(results: Iterable[Node]) -> int:
    """Return the operations behind these nodes, without those that are computed once for a job."""
    seen, stack, count = set(), list(results), 0
    while stack:
        node = stack.pop()
        if node in seen or node.level != Level.ALWAYS:
            continue
        seen.add(node)
        stack.extend(node.args)
        if node.op == "call":
            count += operations_in_routine(node.detail)
        elif node.dtype.kind == "f":
            count += OPERATIONS.get(node.op, 0)
    return count


@functools.cache
def operations_in_routine(routine: Routine) -> int:
    return count_operations(routine.varying_results)


def operations_in_step(plan: Plan) -> int:
    """Return the operations of the move that attempts a step, which is the largest move."""
    kernel = outline(plan)
    settle_arithmetic(kernel)
    return max(count_operations(store.node for store in assign.stores) for assign in kernel.assignments())


def engine_share(problem: jaxfit.Problem, loose: bool, peak: float) -> dict[str, float]:
    """Evaluate points near the nominal ones: once to count each kernel's steps, and then for the time."""
    objective, run_jobs = problem.definition.evaluator.objective, ode_lanes.run_jobs
    points = points_near_nominal(problem)
    theta = np.column_stack([points[name] for name in objective.names])
    members = Members(theta, np.ones(len(theta), bool), np.full(len(theta), loose))
    steps: Counter[Plan] = Counter()

    def counting(plan: Plan, active: jax.Array, inputs: dict[str, Any], *arguments: Any) -> dict[str, Any]:
        results = run_jobs(plan, active, inputs, *arguments)
        taken = jnp.where(active, results["steps"] - inputs["earlier_steps"], 0).sum()
        jax.debug.callback(lambda count: steps.update({plan: int(count)}), taken)
        return results

    def evaluate(members: Members) -> jax.Array:
        members = members._replace(group=1)
        return objective.values(objective.data, members, not objective.traits.defers_stiff_solver).value

    with jax.enable_x64(True):
        with mock.patch.object(ode_lanes, "run_jobs", counting):
            jax.jit(lambda members: evaluate(members))(members).block_until_ready()
            jax.effects_barrier()
        compiled = jax.jit(evaluate)
        seconds = min(cpu_seconds(lambda: compiled(members).block_until_ready()) for _ in range(10))
    operations = sum(count * operations_in_step(plan) for plan, count in steps.items())
    return {
        "steps in an evaluation": steps.total() / len(theta),
        "evaluations a second": len(theta) / seconds,
        "GFLOP/s": operations / seconds / 1e9,
        "% of the peak": 100 * operations / seconds / peak,
    }
