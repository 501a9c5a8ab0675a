"""How time and memory grow with the length of the measurement table.

The table is that of Beer's problem, thinned out or repeated.
"""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report

MEMBERS = 16


def measure(problem_file: Path, data: Path) -> dict[str, float]:
    """Call this in a new process. It evaluates a small problem first, so that imports are not counted."""
    jaxfit.read_problem(harness.collection_file("Boehm")).evaluate()
    initial_peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    began = time.process_time()
    problem = jaxfit.read_problem(problem_file, data)
    reading_seconds = time.process_time() - began
    points = {name: np.full(MEMBERS, parameter.nominal) for name, parameter in problem.parameters.items()}
    first_seconds, *later_seconds = (harness.cpu_seconds(lambda: problem.evaluate(points)) for _ in range(4))
    added_megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - initial_peak) / 1024
    return {
        "reading, s": reading_seconds,
        "compiling, s": first_seconds - min(later_seconds),
        "ms a member": 1e3 * min(later_seconds) / MEMBERS,
        "more memory, MB": added_megabytes,
    }


def main() -> None:
    options = harness.start(harness.make_parser(__doc__), JAXFIT_CACHE="")
    path = harness.collection_file("Beer")
    table = pandas.read_csv(next(path.parent.glob("measurement*.tsv")), sep="\t")
    report = Report("table_length", options.quick)
    thinned = table[::10]
    repeated = pandas.concat([table.assign(time=table["time"] + 0.01 * copy) for copy in range(10)])
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data.tsv")
        for rows in [thinned] if options.quick else [thinned, table, repeated]:
            rows.to_csv(data, sep="\t", index=False)
            with harness.fresh_process(options.cap) as process:
                report.row({"rows": len(rows)} | process.submit(measure, path, data).result())
