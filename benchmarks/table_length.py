"""How time and memory grow with the length of a measurement table: Beer's, thinned out and repeated."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas

import harness
from report import Report

MEMBERS = 16


def measure(problem_file: str, data: str) -> dict[str, float]:
    """In a process of its own. A first, small problem pays for the imports."""
    import jaxfit

    jaxfit.read_problem(next(harness.SHARED.glob("petab_collection/Boehm*/*.yaml"))).evaluate()
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    problem = jaxfit.read_problem(problem_file, data)
    read = time.process_time() - began
    points = {name: np.full(MEMBERS, own.nominal) for name, own in problem.parameters.items()}
    first, *later = (harness.cpu_seconds(lambda: problem.evaluate(points)) for _ in range(4))
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    return {
        "reading, s": read,
        "compiling, s": first - min(later),
        "ms a member": 1e3 * min(later) / MEMBERS,
        "more memory, MB": grown,
    }


def main() -> None:
    options = harness.start(harness.arguments(__doc__), JAXFIT_CACHE="")
    [path] = harness.SHARED.glob("petab_collection/Beer*/*.yaml")
    table = pandas.read_csv(next(path.parent.glob("measurement*.tsv")), sep="\t")
    report = Report("table_length", options.quick)
    longer = pandas.concat([table.assign(time=table["time"] + 0.01 * copy) for copy in range(10)])
    with tempfile.TemporaryDirectory() as folder:
        for rows in [table[::10], table, longer][: 1 if options.quick else None]:
            rows.to_csv(data := Path(folder, "data.tsv"), sep="\t", index=False)
            done = subprocess.run(
                [sys.executable, __file__, "--one", path, data], capture_output=True, check=True
            )
            report.row({"rows": len(rows)} | json.loads(done.stdout))


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[2:]))) if sys.argv[1:2] == ["--one"] else main()
