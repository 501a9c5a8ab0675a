"""What each rank runs for the benchmarks of ranks. The first prints the figures as JSON."""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import harness
import jaxfit
from jaxfit.runtime.exchange import Exchange
from jaxfit.runtime.rounds import Rounds
from jaxfit.runtime.world import current_world


def fits(seconds: float, variants: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """For each variant of a gap-gene fit and each rank: evaluations a second, and the time of each round."""
    problem, world, found = jaxfit.models.gap_gene(harness.CIRCUIT_FILE), current_world(), {}
    search, migrate, own = Rounds.search, Exchange.migrate, {}

    def timed_search(rounds: Rounds, *arguments: Any) -> str:
        world.numbers([0])
        own.update(rounds=[], migrations=[], last=time.perf_counter())
        began, reason = own["last"], search(rounds, *arguments)
        own["rate"] = sum(island.evaluations for island in rounds.fleet.islands) / (
            time.perf_counter() - began
        )
        return reason

    def timed_migration(exchange: Exchange) -> None:
        own["rounds"].append((began := time.perf_counter()) - own["last"])
        migrate(exchange)
        jax.block_until_ready(exchange._islands[0].seat)
        own["last"] = time.perf_counter()
        own["migrations"].append(own["last"] - began)

    Rounds.search, Exchange.migrate = timed_search, timed_migration
    for name, options in variants.items():
        jaxfit.fit(problem, **options, max_evals=25_000, progress=False)  # so that all is compiled
        jaxfit.fit(problem, **options, max_time=seconds, progress=False)
        found[name] = world.from_each(dict(own))
    return found


def messages(sizes: list[int]) -> dict[int, float]:
    """The median seconds of an all-gather in compiled code, by the bytes from each rank."""
    gather, found = jax.jit(current_world().on_device), {}
    for size in sizes:
        own, times = jnp.zeros(size // 4, jnp.float32), []
        for _ in range(100):
            began = time.perf_counter()
            gather(own).block_until_ready()
            times.append(time.perf_counter() - began)
        found[size] = float(np.median(times))
    return found


if __name__ == "__main__":
    figures = {"fits": fits, "messages": messages}[sys.argv[1]](*json.loads(sys.argv[2]))
    if current_world().rank == 0:
        print(json.dumps(figures))
