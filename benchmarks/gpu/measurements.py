"""The measurements of `on_device.py`. Each runs in a process of its own, and prints JSON as it goes."""

import contextlib
import json
import math
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfit
from benchmarks.gpu import agreement, problems
from benchmarks.gpu.emulator import emulating, float64_operations
from jaxfit.core.devices import computing_on, in_blocks
from jaxfit.core.errors import Failure
from jaxfit.objective.protocol import Members
from jaxfit.programs.compiler import compiled

POPULATIONS = {"near the optimum": problems.near_nominal, "across the bounds": problems.across_bounds}
LONGEST_CALL = 1  # seconds, after which no larger population is tried
LEAST_GROWTH = 4  # on a GPU, of the seconds from one size to the next, which shows that the card is full
TARGETS = {"gap-gene": 90_000}
MARGIN = 0.1  # any other problem's target is this much above its nominal value


def evaluation(problem, theta, stiff=True):
    """Compiles for populations shaped like `theta`. The result takes one, and returns the call to time.

    That call gives the members' values and failures. Its arguments are on the device already.
    """
    objective = problem.definition.evaluator.objective
    sizes = {"row_bytes": objective.traits.member_bytes, "jobs_in_row": objective.traits.member_jobs}

    def evaluate(data, theta):
        def of_block(theta):
            every = jnp.ones(len(theta), bool)
            return objective.values(data, Members(theta, every, ~every), stiff)[:2]

        return in_blocks(of_block, theta, **sizes)

    program = compiled(evaluate, problem.definition.evaluator.data, theta)

    def with_points(theta):
        arguments = jax.device_put((problem.definition.evaluator.data, theta))
        return lambda: jax.block_until_ready(program(*arguments))

    return with_points


def rates(problem, device, sizes):
    """Members a second, at the problem's own tolerance. Both populations share each compiled program."""
    populations, previous_seconds = dict(POPULATIONS), dict.fromkeys(POPULATIONS, math.inf)
    for size in sizes:
        if not populations:
            return
        points = {name: draw(problem, size) for name, draw in populations.items()}
        with computing_on(device):
            with_points = evaluation(problem, next(iter(points.values())))
            if device == "gpu":  # the driver assembles and loads a program's kernels in its first call
                with_points(next(iter(points.values())))()
            for name, theta in points.items():
                call = with_points(theta)
                seconds = _seconds(call)
                if seconds < LONGEST_CALL:
                    seconds = min(_seconds(call), _seconds(call))
                elif device == "cpu" or seconds > LEAST_GROWTH * previous_seconds[name]:
                    del populations[name]
                previous_seconds[name] = seconds
                yield {"population": name, "members": size, "rate": size / seconds}


def _seconds(call):
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def diffrax_rates(problem, device, sizes):
    """The rates of `vmap(diffeqsolve)`, with an implicit solver if the problem is stiff at its optimum."""
    theta = problems.near_nominal(problem, 16)
    with computing_on("cpu"):
        _, failure = evaluation(problem, theta, stiff=False)(theta)()
    solver = "kvaerno5" if np.mean(np.asarray(failure) == Failure.NEEDS_STIFF_SOLVER) > 0.5 else "tsit5"
    yield from rates(problem.replace(engine="diffrax", solver=solver), device, sizes)


def errors(problem):
    value, gradient = agreement.errors(problem, problems.near_nominal(problem, 4))
    yield {"value": value, "gradient": gradient}


def operations(problem):
    """The float64 operations of one member near the optimum, counted in the emulator."""
    theta = problems.near_nominal(problem, 8)

    def evaluate():
        with computing_on("gpu"):
            evaluation(problem, theta)(theta)()

    yield {"operations": float64_operations(evaluate) / len(theta)}


def time_to_target(problem, device, name, seconds):
    """The seconds of a fit without its compiling, for three seeds or until the process is ended."""
    target = TARGETS.get(name) or problem.replace(device="cpu").evaluate().value + MARGIN
    on_device = problem.replace(device=device)
    for seed in range(3):
        result = jaxfit.fit(on_device, seed=seed, target=target, max_time=seconds, progress=False)
        yield {
            "seconds": result.seconds - result.compile_seconds if result.stop_reason == "target" else math.inf
        }


MEASUREMENTS = {
    function.__name__: function for function in (rates, diffrax_rates, errors, operations, time_to_target)
}

if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    with emulating(optimise=True) if request["emulate"] else contextlib.nullcontext():
        measure = MEASUREMENTS[request["measurement"]]
        for record in measure(problems.load(request["problem"]), *request["arguments"]):
            print(json.dumps(record), flush=True)
