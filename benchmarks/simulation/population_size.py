"""Time and peak memory of one `Problem.evaluate` of gap-gene, as the population grows."""

import functools

import numpy as np

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

SIZES = (256, 2560, 25600)


@functools.cache
def gap_gene(tolerance: float) -> jaxfit.Problem:
    return jaxfit.models.gap_gene(harness.CIRCUIT_FILE).replace(rtol=tolerance, atol=tolerance)


def evaluation_seconds(circuits: np.ndarray, tolerance: float) -> float:
    problem = gap_gene(tolerance)
    points = dict(zip(problem.parameters, circuits.T, strict=True))
    return harness.cpu_seconds(lambda: problem.evaluate(points))


def main() -> None:
    parser = harness.make_parser(__doc__)
    parser.add_argument("--tolerance", type=float, default=1e-4, help="both rtol and atol")
    options = harness.start(parser, JAXFIT_CACHE="")  # so that the peak includes compiling
    report = Report("population_size", options.quick)
    sizes = SIZES[:1] if options.quick else SIZES
    random_circuits = harness.import_prototype("gap_gene_lanes").random_circuits
    # Each size has a process, and so a peak, of its own.
    processes = {size: harness.fresh_process(options.cap) for size in sizes}

    def timed(size: int) -> float:
        circuits = random_circuits(np.random.default_rng(0), size)
        return processes[size].submit(evaluation_seconds, circuits, options.tolerance).result()

    contestants = {size: functools.partial(timed, size) for size in sizes}
    rounds = 2 if options.quick else 4  # the first one compiles
    for size, seconds in harness.best_times(contestants, rounds).items():
        with processes[size] as process:
            peak = process.submit(harness.peak_megabytes).result()
        report.row(
            {"members": size, "seconds": seconds, "ms a member": 1e3 * seconds / size, "peak MB": peak}
        )
