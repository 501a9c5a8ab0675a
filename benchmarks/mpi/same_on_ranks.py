"""Whether a synchronous fit with 4 islands gives the same result on 1, 2 and 4 ranks, bit for bit.

It can also compare several MPI libraries, and two network namespaces. The status is 1 if results differ.
"""

import functools
import subprocess
import sys

from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.mpi import launcher


@functools.cache
def mpi_library(python: str) -> str:
    program = "from mpi4py import MPI; name, version = MPI.get_vendor(); print(name, '%d.%d.%d' % version)"
    return subprocess.check_output([python, "-c", program], text=True).strip()


def main() -> bool:
    parser = harness.make_parser(__doc__)
    parser.add_argument(
        "--pythons", nargs="+", default=[sys.executable], help="interpreters, each with its MPI"
    )
    parser.add_argument(
        "--namespaces", action="store_true", help="also across two; as root, with MPICH in the first Python"
    )
    options = parser.parse_args()
    report = Report("same_on_ranks", options.quick, cores="All cores")
    command = ["-m", "jaxfit", "fit", "--islands", 4, "--json", "--max-evals", 24_000]
    if options.quick:
        command += ["phosphorelay", "--algorithm", "de"]
    else:
        command += ["gap-gene", "--data", harness.CIRCUIT_FILE, "--set", "islands.interval=5"]
    distinct_results = set()

    def fit(where: str, python: str, prefixes: launcher.Prefixes) -> None:
        result = launcher.read_json(launcher.start_job(prefixes, *command, python=python))
        distinct_results.add(
            (result["best_value"], result["evaluations"], *result["best_parameters"].values())
        )
        cells = {"MPI": mpi_library(python), "where": where, "ranks": len(prefixes)}
        report.row(cells | {"value": repr(result["best_value"]), "evaluations": result["evaluations"]})

    for python in options.pythons:
        for ranks in (1, 2) if options.quick else (1, 2, 4):
            fit("one host", python, launcher.unpinned(ranks))
    if options.namespaces:
        with launcher.two_hosts() as hosts:
            fit("two namespaces", options.pythons[0], hosts.prefixes)
            report.say(hosts.describe_traffic())
    differ = len(distinct_results) > 1
    report.say("The results differ." if differ else "All results are the same, bit for bit.")
    return differ
