"""The compiled part of a run: ask, evaluate and tell, for as many generations as the host allows.

Only a value at the problem's own tolerance can become the best. The lowest rough one waits as a
candidate, and is computed again in a later batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.protocol import Algorithm, Batch, Ending, Reply
from jaxfit.core.errors import Failure
from jaxfit.runtime.compiled import Compiled, Setting

_CHECK_EVERY = 64  # generations; a candidate that meets the target is checked at once


class Point(NamedTuple):
    x: Array
    value: Array


class Status(NamedTuple):
    """The little that the host reads."""

    best: Point
    candidate: Point
    tally: Array  # of evaluations, by `Failure`
    generation: Array
    ending: Array


class Run(NamedTuple):
    status: Status
    search: Any  # the algorithm's state


class Orders(NamedTuple):
    generations: Any
    max_evals: Any
    target: Any
    closing: Any  # only check the candidate


class Generations:
    def __init__(self, algorithm: Algorithm, evaluator: Compiled) -> None:
        self.algorithm, self.evaluator = algorithm, evaluator

    def begin(self, seed: Array, setting: Setting) -> Run:
        nothing = Point(jnp.full_like(setting.space.lower, jnp.nan), jnp.full((), jnp.inf, float))
        tally, running = jnp.zeros(len(Failure), int), jnp.full((), Ending.RUNNING, jnp.int32)
        search = self.algorithm.init(jax.random.key(seed, impl="threefry2x32"), setting.space)
        return Run(Status(nothing, nothing, tally, jnp.zeros((), int), running), search)

    def advance(self, run: Run, setting: Setting, orders: Orders) -> Run:
        """After closing, the algorithm's state is spent."""
        last = run.status.generation + orders.generations

        def goes_on(run: Run) -> Array:
            status = run.status
            unmet = (status.best.value > orders.target) & (status.tally.sum() < orders.max_evals)
            return (status.generation < last) & (orders.closing | (unmet & (status.ending == Ending.RUNNING)))

        return lax.while_loop(goes_on, lambda run: self._generation(run, setting, orders), run)

    def _generation(self, run: Run, setting: Setting, orders: Orders) -> Run:
        best, candidate, tally, generation, _ = run.status
        search, request = self.algorithm.ask(run.search, setting.space)
        due = orders.closing | (candidate.value <= orders.target) | (generation % _CHECK_EVERY == 0)
        checks = due & (candidate.value < best.value)
        asked = request.values._replace(active=request.values.active & ~orders.closing)
        batch = Batch(*map(jnp.concatenate, zip(Batch.exact(candidate.x[None], checks), asked, strict=True)))
        values, counted = self.evaluator.values(setting, batch)
        candidate = candidate._replace(value=jnp.where(checks, jnp.inf, candidate.value))
        best, candidate = (
            _lowest(best, batch.x, values, ~batch.rough),
            _lowest(candidate, batch.x, values, batch.rough),
        )
        reply, tally = Reply(values[1:]), tally + counted
        if request.slopes is not None:
            batch = request.slopes._replace(active=request.slopes.active & ~orders.closing)
            slopes, counted = self.evaluator.slopes(setting, batch)
            best = _lowest(best, batch.x, slopes.value, ~batch.rough)
            reply, tally = reply._replace(slopes=slopes), tally + counted
        search = self.algorithm.tell(search, setting.space, request, reply)
        return Run(
            Status(best, candidate, tally, generation + 1, self.algorithm.outcome(search).ending), search
        )


def _lowest(old: Point, x: Array, values: Array, counts: Array) -> Point:
    values = jnp.where(counts, values, jnp.inf)
    row = jnp.argmin(values)
    return Point(jnp.where(values[row] < old.value, x[row], old.x), jnp.minimum(values[row], old.value))
