"""A projection, and no measurement, of the efficiency of one island on each of up to 1,024 ranks.

Measured here: the time of each round in a gap-gene run, an all-gather between two ranks, and the time and
memory that one island needs to read the letters of that many. Assumed: ranks of equal speed, whose times
for a round are independent and log-normal, with the spread between the two recorded ranks; an all-gather by
recursive doubling; no congestion.
"""

import contextlib
import functools
import json
import math
import sys
import time
from pathlib import Path

import jax
import numpy as np
from scipy.special import ndtri

import harness
import jaxfit
import on_ranks
from jaxfit.algorithms.islands.migration import Migration
from jaxfit.algorithms.population.de import DifferentialEvolution
from jaxfit.core.space import Space, search_space
from jaxfit.runtime.search import exchange, generations
from jaxfit.runtime.search.rounds import GlobalStatus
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


def slowest_of(ranks: int, rounds: np.ndarray) -> float:
    """The expected time of the slowest rank, as a multiple of the mean. `rounds` is [rank, round]."""
    spread = math.sqrt(np.mean(np.log(rounds[0] / rounds[1]) ** 2) / 2)
    shares = (np.arange(10_000) + 0.5) / 10_000
    return float(np.exp(spread * ndtri(shares ** (1 / ranks)) - spread**2 / 2).mean())


def recorded_rounds(ranks: list[dict]) -> np.ndarray:
    count = min(len(rank["rounds"]) for rank in ranks)
    if not count:
        sys.exit("the time was too short for a whole round: give more --seconds")
    return np.array([rank["rounds"][:count] for rank in ranks])


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument(
        "--namespaces", action="store_true", help="time messages over TCP; as root, with MPICH"
    )
    parser.add_argument("--seconds", type=float, default=10, help="of each recorded run")
    options = parser.parse_args()
    report, cores = Report("rank_projection", options.quick, cores="Two cores"), on_ranks.pinned(2)
    settings = {"islands.asynchronous": True} | ({"islands.interval": 1} if options.quick else {})
    free = {"settings": settings, "max_time": 2 if options.quick else options.seconds}
    variants = {"de": free | {"algorithm": "de"}} | ({} if options.quick else {"auto": free})
    recorded = on_ranks.printed(on_ranks.started(cores, WORKER, "fits", json.dumps(variants)))
    with on_ranks.two_hosts() if options.namespaces else contextlib.nullcontext() as hosts:
        job = on_ranks.started(hosts.each_with(cores) if hosts else cores, WORKER, "messages", SIZES)
        short, long = on_ranks.printed(job).values()
        if hosts:
            report.say(hosts.traffic())
    per_byte = (long - short) / (SIZES[1] - SIZES[0])
    report.say(
        f"A message takes {1e6 * short:.0f} µs, and {1e9 * per_byte:.2f} ns a byte. Projected from that:"
    )
    with jax.enable_x64(True):
        space = search_space(jaxfit.models.gap_gene(harness.CIRCUIT_FILE).parameters)[0]
        for ranks in (2, 1024) if options.quick else (2, 16, 128, 1024):
            seconds, memory, letter = reading(ranks, space)
            gathers = (
                2 * short * math.log2(ranks)
                + (ranks - 1) * (letter + 8 * len(GlobalStatus._fields)) * per_byte
            )
            row = {
                "ranks": ranks,
                "reading, ms": 1e3 * seconds,
                "its kB": memory // 1000,
                "all-gathers, ms": 1e3 * gathers,
            }
            for name, own in recorded.items():
                rounds = recorded_rounds(own)
                slowest = rounds.mean() * slowest_of(ranks, rounds)
                exchanging = np.median([one for rank in own for one in rank["migrations"]]) + seconds
                row[f"{name}, synchronous"] = f"{rounds.mean() / (slowest + exchanging + gathers):.0%}"
                row[f"{name}, asynchronous ring"] = f"{rounds.mean() / (rounds.mean() + exchanging):.0%}"
            report.row(row)
    for name, own in recorded.items():
        rounds = recorded_rounds(own)
        report.say(f"{name}: {rounds.shape[1]} rounds of {rounds.mean():.2f} s were recorded on each rank.")


if __name__ == "__main__":
    main()
