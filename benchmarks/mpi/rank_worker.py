"""What each rank runs for `rank_efficiency`: fits of the real gap-gene data. The first rank prints the rates.

Its arguments are the file of the data, and the JSON of `{label: options}`. The options are those of `fit`,
and optionally `slowdown`, the factor by which rank 1 is slowed.
"""

import contextlib
import json
import subprocess
import sys
from collections.abc import Iterator

from mpi4py import MPI

import jaxfit


@contextlib.contextmanager
def slowed_down(factor: int) -> Iterator[None]:
    """Makes this rank share its core with busy processes, which end with it at the latest."""
    command = ["sh", "-c", "while kill -0 $PPID; do :; done"]
    busy_processes = [subprocess.Popen(command, start_new_session=True) for _ in range(factor - 1)]
    try:
        yield
    finally:
        for process in busy_processes:
            process.kill()
            process.wait()


def island_rates(result: jaxfit.Result) -> list[float]:
    """Each island's evaluations a second between the first and the last row of its history."""
    rates = []
    for _, rows in result.history.groupby("island"):
        first, last = rows.iloc[0], rows.iloc[-1]
        rates.append(float((last.evaluations - first.evaluations) / (last.seconds - first.seconds)))
    return rates


def main(data: str, runs_json: str) -> None:
    problem, rank = jaxfit.models.gap_gene(data), MPI.COMM_WORLD.rank
    rates = {}
    for label, options in json.loads(runs_json).items():
        slowdown = options.pop("slowdown", 1)
        # This short fit compiles, which `max_time` would count.
        jaxfit.fit(problem, **(options | {"max_time": None, "max_evals": 5000}), progress=False)
        with slowed_down(slowdown if rank == 1 else 1):
            rates[label] = island_rates(jaxfit.fit(problem, **options, progress=False))
    if rank == 0:
        print(json.dumps(rates))


if __name__ == "__main__":
    main(*sys.argv[1:])
