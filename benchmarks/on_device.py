"""For the owner of a GPU: its values and gradients against the CPU's, and the speed of both.

It needs no reference files. The status is 1 if a result differs.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import harness
import jaxfit
from jaxfit.core.devices import find_devices
from jaxfit.core.parameters import nominal_value
from jaxfit.study.problems import BUILT_IN, make_problem
from report import Report

VALUE_ERROR, GRADIENT_ERROR = 1e-5, 1e-3
LONGEST_CALL = 2  # seconds, after which no larger population is tried


def near_nominal(problem: jaxfit.Problem, count: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    return {
        name: np.clip(
            nominal_value(own) * random.lognormal(0, 0 if own.integer else 0.05, count), own.lower, own.upper
        )
        for name, own in problem.parameters.items()
    }


def worst_error(found: np.ndarray, expected: np.ndarray) -> float:
    """Relative, in norm, over the members. Both must fail on the same ones, and not on all."""
    found, expected = (np.reshape(own, (len(own), -1)) for own in (found, expected))
    solved = ~np.isnan(expected).any(axis=1)
    if not solved.any() or (np.isnan(found).any(axis=1) == solved).any():
        return np.inf
    return float(
        np.max(np.linalg.norm((found - expected)[solved], axis=1) / np.linalg.norm(expected[solved], axis=1))
    )


def errors(problem: jaxfit.Problem, on_cpu: jaxfit.Problem) -> tuple[float, float | None]:
    points, has_gradient = near_nominal(problem, 8), not problem.model._is_random
    both = [own.evaluate(points, gradient=has_gradient) for own in (problem, on_cpu)]
    gradients = [np.column_stack(list(own.gradient.values())) for own in both if has_gradient]
    return worst_error(*(own.value for own in both)), worst_error(*gradients) if gradients else None


def wall_seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def best_rate(problem: jaxfit.Problem, sizes: list[int]) -> tuple[float, int]:
    """Members a second, and the population that gives it."""
    rates = []
    for size in sizes:
        call = functools.partial(problem.evaluate, near_nominal(problem, size))
        seconds = min(wall_seconds(call) for _ in range(3))  # the first compiles
        rates.append((size / seconds, size))
        if seconds > LONGEST_CALL:
            break
    return max(rates)


def main() -> int:
    parser = harness.arguments(__doc__, cap=2 * 3600)
    parser.add_argument("problems", nargs="*", help="built-in ones; by default all")
    parser.add_argument("--device", choices=["gpu", "cpu"], default="gpu")
    options = parser.parse_args()
    harness.give_up_after(options.cap)
    try:
        devices = find_devices(options.device)
    except jaxfit.InputError as error:
        parser.error(str(error))
    report, differing = Report("on_device", options.quick, "All cores"), []
    report.say(f"The device: {', '.join(device.device_kind for device in devices)}.")
    sizes = [256] if options.quick else [16, 256, 4096, 65536]
    for name in options.problems or (["phosphorelay"] if options.quick else BUILT_IN):
        problem, on_cpu = (make_problem(name, None, {"device": kind}) for kind in (options.device, "cpu"))
        value, gradient = errors(problem, on_cpu)
        (rate, size), (cpu_rate, _) = best_rate(problem, sizes), best_rate(on_cpu, sizes)
        if not (value <= VALUE_ERROR and (gradient or 0) <= GRADIENT_ERROR):
            differing.append(name)
        cells = {"problem": name, "error of values": value, "of gradients": gradient, "members/s": rate}
        report.row(cells | {"population": size, "on the CPU": cpu_rate, "ratio": rate / cpu_rate})
    report.say(f"Results differ for: {', '.join(differing) or 'none'}.")
    return bool(differing)


if __name__ == "__main__":
    sys.exit(main())
