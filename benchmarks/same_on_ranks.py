"""One synchronous run of 4 islands: on 1, 2 and 4 ranks, under each MPI given, and across two namespaces."""

import functools
import subprocess
import sys

import harness
import on_ranks
from report import Report

LIBRARY = "from jaxfit.runtime.mpi import library; print(library.name())"


@functools.cache
def library_of(python: str) -> str:
    return subprocess.check_output([python, "-c", LIBRARY], text=True).strip()


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--pythons", nargs="+", default=[sys.executable], help="each with an MPI of its own")
    parser.add_argument(
        "--namespaces", action="store_true", help="with the first, which must have MPICH; as root"
    )
    options = parser.parse_args()
    report, results = Report("same_on_ranks", options.quick, cores="All cores"), set()
    fit = ["-m", "jaxfit", "fit", "--islands", 4, "--json", "--max-evals", 24_000]
    if options.quick:
        fit += ["phosphorelay", "--algorithm", "de"]
    else:
        fit += ["gap-gene", "--data", harness.CIRCUIT_FILE, "--set", "islands.interval=5"]

    def row(where: str, python: str, prefixes: list) -> None:
        result = on_ranks.printed(on_ranks.started(prefixes, *fit, python=python))
        results.add((result["best_value"], result["evaluations"], *result["best_parameters"].values()))
        cells = {"MPI": library_of(python), "where": where, "ranks": len(prefixes)}
        report.row(cells | {"value": repr(result["best_value"]), "evaluations": result["evaluations"]})

    for python in options.pythons:
        for ranks in (1, 2) if options.quick else (1, 2, 4):
            row("one host", python, [[]] * ranks)
    if options.namespaces:
        with on_ranks.two_hosts() as hosts:
            row("two namespaces", options.pythons[0], hosts.prefixes)
            report.say(hosts.traffic())
    report.say("All results are the same, bit for bit." if len(results) == 1 else "The results differ.")
    sys.exit(len(results) != 1)


if __name__ == "__main__":
    main()
