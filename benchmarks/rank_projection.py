"""A projection, and no measurement, of the efficiency of one island on each of up to 1,024 ranks.

Measured here: the time of each round in a gap-gene run, an all-gather between two ranks, and the time and
memory that one island needs to read the letters of that many. Assumed: ranks of equal speed, whose rounds
are drawn independently from the recorded ones; an all-gather by recursive doubling; no congestion.
"""

import contextlib
import functools
import json
import math
import time
from pathlib import Path

import jax
import numpy as np

import harness
import jaxfit
import on_ranks
from jaxfit.algorithms.de import DifferentialEvolution
from jaxfit.compose.migration import Migration
from jaxfit.core.space import Space, search_space
from jaxfit.runtime import exchange, generations
from jaxfit.runtime.rounds import Standing
from report import Report

WORKER, SIZES = Path(__file__).with_name("rank_worker.py"), [64, 2**20]


def reading(islands: int, space: Space) -> tuple[float, int, int]:
    """The seconds and the bytes that one DE island needs for a round's letters, and the bytes of one."""
    own = Migration("full", _count=islands), DifferentialEvolution()
    run = jax.jit(functools.partial(generations.begin, own[1]))(0, space)[0]
    run, seat = exchange._settle(*own, run, space, np.int64(0), np.int32(0))
    width = jax.eval_shape(functools.partial(exchange._write, *own), run, seat)[1].size
    given = run, seat, space, jax.device_put(np.random.default_rng(0).random((islands, width))), None
    read, times = jax.jit(functools.partial(exchange._read, *own)).lower(*given).compile(), []
    for _ in range(20):
        began = time.perf_counter()
        jax.block_until_ready(read(*given))
        times.append(time.perf_counter() - began)
    memory = read.memory_analysis()
    return min(times), memory.temp_size_in_bytes + memory.argument_size_in_bytes, 8 * width


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument(
        "--namespaces", action="store_true", help="time messages over TCP; as root, with MPICH"
    )
    options = parser.parse_args()
    report, cores = Report("rank_projection", options.quick, cores="Two cores"), on_ranks.pinned(2)
    # Asynchronous ranks do not wait, so their rounds are pure work.
    free = {"settings": {"islands.asynchronous": True}}
    variants = {"de": free | {"algorithm": "de"}} | ({} if options.quick else {"auto": free})
    recorded = on_ranks.printed(
        on_ranks.started(cores, WORKER, "fits", json.dumps([2 if options.quick else 10, variants]))
    )
    with on_ranks.two_hosts() if options.namespaces else contextlib.nullcontext() as hosts:
        prefixes = (
            [[*host, *core] for host, core in zip(hosts.prefixes, cores, strict=True)] if hosts else cores
        )
        short, long = on_ranks.printed(
            on_ranks.started(prefixes, WORKER, "messages", json.dumps([SIZES]))
        ).values()
    per_byte = (long - short) / (SIZES[1] - SIZES[0])
    report.say(
        f"A message takes {1e6 * short:.0f} µs, and {1e9 * per_byte:.2f} ns a byte. Projected from that:"
    )
    with jax.enable_x64(True):
        space = search_space(jaxfit.models.gap_gene(harness.CIRCUIT_FILE).parameters)[0]
        for ranks in (2, 1024) if options.quick else (2, 16, 128, 1024):
            seconds, memory, letter = reading(ranks, space)
            gathers = (
                2 * short * math.log2(ranks) + (ranks - 1) * (letter + 8 * len(Standing._fields)) * per_byte
            )
            row = {
                "ranks": ranks,
                "reading, ms": 1e3 * seconds,
                "its kB": memory // 1000,
                "all-gathers, ms": 1e3 * gathers,
            }
            for name, own in recorded.items():
                rounds = np.sort([one for rank in own for one in rank["rounds"]])
                slowest = rounds @ np.diff(
                    np.linspace(0, 1, len(rounds) + 1) ** ranks
                )  # the expected maximum
                exchanging = np.median([one for rank in own for one in rank["migrations"]]) + seconds
                row[f"{name}, synchronous"] = f"{rounds.mean() / (slowest + exchanging + gathers):.0%}"
                row[f"{name}, asynchronous ring"] = f"{rounds.mean() / (rounds.mean() + exchanging):.0%}"
            report.row(row)
    counts = " and ".join(str(sum(len(rank["rounds"]) for rank in own)) for own in recorded.values())
    report.say(
        f"No round is slower than the slowest of the {counts} recorded, so synchronous figures are bounds."
    )


if __name__ == "__main__":
    main()
