"""Evaluations a second on the gap-gene data: two ranks beside one, and beside a slow rank or a slow link.

Each rank has a core. A rate counts from the first batch to the end of the search, waiting included.
"""

import contextlib
import json
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harness
import on_ranks
from report import Report

WORKER = Path(__file__).with_name("rank_worker.py")
SLOWING, DELAY = 5, 50  # times, and milliseconds
ALONE = {"de": {"algorithm": "de"}, "auto": {}}
TOGETHER = {
    f"{name}, {'a' * own}synchronous": ALONE[name] | {"settings": {"islands.asynchronous": own}}
    for name in ALONE
    for own in (False, True)
} | {"de, one island": ALONE["de"] | {"islands": 1}}


def started(prefixes: list, seconds: float, variants: dict[str, Any]) -> subprocess.Popen:
    return on_ranks.started(prefixes, WORKER, "fits", json.dumps([seconds, variants]))


def rates(job: subprocess.Popen) -> dict[str, list[float]]:
    return {name: [rank["rate"] for rank in ranks] for name, ranks in on_ranks.printed(job).items()}


@contextlib.contextmanager
def crowded(prefix: list) -> Iterator[None]:
    """Busy processes leave a rank on that core a fifth of its time."""
    command = [*map(str, prefix), sys.executable, "-c", "while True: pass"]
    crowd = [subprocess.Popen(command, start_new_session=True) for _ in range(SLOWING - 1)]
    try:
        yield
    finally:
        for process in crowd:
            process.kill()


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--seconds", type=float, default=6, help="of each run")
    parser.add_argument("--rounds", type=int, default=2, help="how often the contestants take turns")
    parser.add_argument(
        "--namespaces", action="store_true", help="also over a slow link; as root, with MPICH"
    )
    options = parser.parse_args()
    report, cores = Report("rank_efficiency", options.quick, cores="Two cores"), on_ranks.pinned(2)
    seconds, rounds = (1, 1) if options.quick else (options.seconds, options.rounds)
    alone, together = (
        {name: own[name] for name in own if not options.quick or "de" in name} for own in (ALONE, TOGETHER)
    )
    turns = [
        (rates(started(cores[:1], seconds, alone)), rates(started(cores, seconds, together)))
        for _ in range(rounds)
    ]
    both = {}
    for name in together:
        one = statistics.mean(turn[0][name.split(",")[0]][0] for turn in turns)
        both[name] = [statistics.mean(turn[1][name][rank] for turn in turns) for rank in (0, 1)]
        two = both[name][0] if "one island" in name else sum(both[name])  # there, each rank counts all
        report.row({"run": name, "one rank": one, "two ranks": two, "efficiency": f"{two / one / 2:.0%}"})
    if options.quick:
        return
    hindered = {
        name: together[name] for name in ("de, synchronous", "de, asynchronous", "auto, asynchronous")
    }

    def shares(what: str, prefixes: list) -> None:
        for name, own in rates(started(prefixes, seconds, hindered)).items():
            kept = {f"rank {rank} keeps": f"{own[rank] / both[name][rank]:.0%}" for rank in (0, 1)}
            report.row({"hindrance": what, "run": name} | kept)

    with crowded(cores[1]):
        shares(f"rank 1 slowed {SLOWING} times", cores)
    if options.namespaces:
        with on_ranks.two_hosts() as hosts:
            hosts.delay(DELAY)
            shares(
                f"{DELAY} ms each way",
                [[*host, *core] for host, core in zip(hosts.prefixes, cores, strict=True)],
            )


if __name__ == "__main__":
    main()
