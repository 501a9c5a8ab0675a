"""One synchronous run of 4 islands: on 1, 2 and 4 ranks, under each MPI given, and across two namespaces."""

import subprocess
import sys

import harness
import on_ranks
from report import Report

LIBRARY = "from jaxfit.runtime.mpi import library; print(library.name())"


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--pythons", nargs="+", default=[sys.executable], help="each with an MPI of its own")
    parser.add_argument(
        "--namespaces", action="store_true", help="with the first, which must have MPICH; as root"
    )
    options = parser.parse_args()
    report, results = Report("same_on_ranks", options.quick, cores="All cores"), set()
    fit = ["-m", "jaxfit", "fit", "gap-gene", "--data", harness.CIRCUIT_FILE, "--islands", 4, "--json"]
    fit += ["--algorithm", "de", "--max-evals", 20_000] if options.quick else ["--max-evals", 40_000]

    def row(where: str, python: str, prefixes: list) -> None:
        result = on_ranks.printed(on_ranks.started(prefixes, *fit, python=python))
        results.add((result["best_value"], result["evaluations"], *result["best_parameters"].values()))
        library = subprocess.check_output([python, "-c", LIBRARY], text=True).strip()
        cells = {"MPI": library, "where": where, "ranks": len(prefixes), "value": repr(result["best_value"])}
        report.row(cells | {"evaluations": result["evaluations"]})

    for python in options.pythons:
        for ranks in (1, 2) if options.quick else (1, 2, 4):
            row("one host", python, [[]] * ranks)
    if options.namespaces:
        with on_ranks.two_hosts() as hosts:
            row("two namespaces", options.pythons[0], hosts.prefixes)
            report.say(f"{hosts.bytes_sent()} bytes left the first namespace.")
    report.say("All results are the same, bit for bit." if len(results) == 1 else "The results differ.")
    sys.exit(len(results) != 1)


if __name__ == "__main__":
    main()
