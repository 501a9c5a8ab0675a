"""Time and peak memory of one `Problem.evaluate` of gap-gene, as the population grows."""

import functools
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import harness
import jaxfit
from report import Report

SIZES = (256, 2560, 25600)


def peak_megabytes() -> float:
    """Of this process. `getrusage` would count the memory of its parent too."""
    return int(re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


@functools.cache
def gap_gene(tolerance: float) -> jaxfit.Problem:
    return jaxfit.models.gap_gene(harness.CIRCUIT_FILE).replace(rtol=tolerance, atol=tolerance)


def evaluation_seconds(circuits: np.ndarray, tolerance: float) -> float:
    problem = gap_gene(tolerance)
    points = dict(zip(problem.parameters, circuits.T, strict=True))
    return harness.cpu_seconds(lambda: problem.evaluate(points))


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--tolerance", type=float, default=1e-4)
    options = harness.start(parser, JAXFIT_CACHE="")  # so that the peak includes compiling
    report, sizes = Report("scaling", options.quick), SIZES[: 1 if options.quick else None]
    draw = harness.prototype("gap_gene_lanes").random_circuits
    # Each size has a process, and so a peak, of its own.
    processes = {size: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) for size in sizes}

    def timed(size: int) -> float:
        circuits = draw(np.random.default_rng(0), size)
        return processes[size].submit(evaluation_seconds, circuits, options.tolerance).result()

    contestants = {size: functools.partial(timed, size) for size in sizes}
    rounds = 2 if options.quick else 4  # the first one compiles
    for size, seconds in harness.least_seconds(contestants, rounds).items():
        with processes[size] as process:
            peak = process.submit(peak_megabytes).result()
        report.row(
            {"members": size, "seconds": seconds, "ms a member": 1e3 * seconds / size, "peak MB": peak}
        )


if __name__ == "__main__":
    main()
