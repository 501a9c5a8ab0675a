"""What each rank runs for the benchmarks of ranks. The first prints the figures as JSON."""

import contextlib
import json
import math
import subprocess
import sys
import time
import timeit
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import harness
import jaxfit
from jaxfit.core.errors import Failure
from jaxfit.runtime.mpi.world import current_world
from jaxfit.runtime.search.exchange import Exchange
from jaxfit.runtime.search.fleet import LocalIslands
from jaxfit.runtime.search.rounds import Rounds


@contextlib.contextmanager
def slowed(times: int) -> Iterator[None]:
    """Busy processes share this rank's core, for as long as it lives."""
    command = ["sh", "-c", "while kill -0 $PPID; do :; done"]
    crowd = [subprocess.Popen(command, start_new_session=True) for _ in range(times - 1)]
    try:
        yield
    finally:
        for process in crowd:
            process.kill()
            process.wait()


class Stopwatch:
    """Times one rank's search from its first batch, with all compiling done before."""

    def __init__(self) -> None:
        self.variant: dict[str, Any] = {}
        self.figures: dict[str, Any] = {}
        for owner, name in ((Rounds, "_until_stopped"), (LocalIslands, "advance"), (Exchange, "migrate")):
            setattr(owner, name, self._around(getattr(self, name), getattr(owner, name)))

    @staticmethod
    def _around(timed: Callable, plain: Callable) -> Callable:
        return lambda *arguments, **options: timed(plain, *arguments, **options)

    def _until_stopped(
        self, plain: Callable, rounds: Rounds, world: Any, standing: Any, budget: Any, clock: Any, ledger: Any
    ) -> str:
        fleet, everyone = rounds.fleet, current_world()
        if fleet.islands[0].posted.derivatives is not None and not fleet.evaluator._parts.refine:
            fleet.evaluator.supply(Failure.NEEDS_SENSITIVITIES, math.inf)
        everyone.numbers([0])
        meeting = timeit.timeit(lambda: everyone.numbers([0]), number=4) / 4
        self.figures = {"rounds": [0.0], "migrations": [], "meeting": meeting}
        with slowed(self.variant.get("slowing", 1) if everyone.rank else 1):
            began = clock.seconds
            budget = budget._replace(max_time=began + self.variant.get("max_time", math.inf))
            reason = plain(rounds, world, standing, budget, clock, ledger)
            seconds = clock.seconds - began
        self.figures["rate"] = sum(island.evaluations for island in fleet.islands) / seconds
        self.figures["working"] = sum(self.figures["rounds"]) / seconds
        self.figures["rounds"].pop()  # the budget has cut it short
        return reason

    def advance(self, plain: Callable, *arguments: Any, halt: bool = False) -> None:
        began = time.perf_counter()
        plain(*arguments, halt=halt)
        if not halt:
            self.figures["rounds"][-1] += time.perf_counter() - began

    def migrate(self, plain: Callable, exchange: Exchange) -> None:
        began = time.perf_counter()
        plain(exchange)
        jax.block_until_ready(exchange._islands[0].seat)
        self.figures["migrations"].append(time.perf_counter() - began)
        self.figures["rounds"].append(0.0)


def fits(variants: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Each rank's figures for each gap-gene fit. A variant has `fit`'s options, and a `slowing` of rank 1."""
    problem, watch, found = jaxfit.models.gap_gene(harness.CIRCUIT_FILE), Stopwatch(), {}
    for name, watch.variant in variants.items():
        options = {key: own for key, own in watch.variant.items() if key != "slowing"}
        if "max_time" in options:  # the stopwatch counts it, from the first batch
            options["max_time"] = 1e6
        jaxfit.fit(problem, **options, progress=False)
        found[name] = current_world().allgather(watch.figures)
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
    figures = {"fits": fits, "messages": messages}[sys.argv[1]](json.loads(sys.argv[2]))
    if current_world().rank == 0:
        print(json.dumps(figures))
