"""The algorithm's side of a run: take the answer to one batch, and post the next.

It knows the objective only by the shape of its answers, so one compiled program serves every problem of
that dimension. Once a budget is met it posts idle batches, and the host need not watch every step.

Only a value at the problem's own tolerance can become the best. The lowest rough one waits as a
candidate, and is computed again in the first row of a later batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.protocol import Algorithm, Batch, Ending, Reply, Request, only_if
from jaxfit.core.errors import Failure
from jaxfit.core.space import Space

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
    request: Request  # its last
    waiting: Array  # for the reply to that


class Answer(NamedTuple):
    reply: Reply
    tally: Array


class Orders(NamedTuple):
    max_evals: Any
    target: Any
    has_budget: Any
    halt: Any


def begin(algorithm: Algorithm, seed: Array, space: Space) -> tuple[Run, Request]:
    """The run, and an idle batch."""
    nothing = Point(jnp.full_like(space.lower, jnp.nan), jnp.full((), jnp.inf, float))
    tally, running = jnp.zeros(len(Failure), int), jnp.full((), Ending.RUNNING, jnp.int32)
    search = algorithm.init(jax.random.key(seed, impl="threefry2x32"), space)
    shapes = jax.eval_shape(algorithm.ask, search, space)[1]
    request = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    run = Run(
        Status(nothing, nothing, tally, jnp.zeros((), int), running), search, request, jnp.zeros((), bool)
    )
    return run, _posted(run, run.waiting)


def step(
    algorithm: Algorithm, run: Run, posted: Request, answer: Answer, space: Space, orders: Orders
) -> tuple[Run, Request]:
    if hasattr(algorithm, "with_budget"):
        run = run._replace(search=algorithm.with_budget(run.search, orders.has_budget))
    reply = answer.reply._replace(values=answer.reply.values[1:])
    search = only_if(
        run.waiting, lambda search: algorithm.tell(search, space, run.request, reply), run.search
    )
    status = _account(run.status, posted, answer)._replace(
        generation=run.status.generation + run.waiting, ending=algorithm.outcome(search).ending
    )
    unmet = (status.best.value > orders.target) & (status.tally.sum() < orders.max_evals)
    goes_on = unmet & ~orders.halt & (status.ending == Ending.RUNNING)
    search, request = only_if(goes_on, lambda last: algorithm.ask(last[0], space), (search, run.request))
    run = Run(status, search, request, goes_on)
    due = ~goes_on | (status.candidate.value <= orders.target) | (status.generation % _CHECK_EVERY == 0)
    return run, _posted(run, due & (status.candidate.value < status.best.value))


def _posted(run: Run, checks: Array) -> Request:
    values, slopes = run.request.only_if(run.waiting)
    return Request(Batch.joined(Batch.exact(run.status.candidate.x[None], checks), values), slopes)


def _account(status: Status, posted: Request, answer: Answer) -> Status:
    batch, (values, slopes) = posted.values, answer.reply
    candidate = status.candidate._replace(value=jnp.where(batch.active[0], jnp.inf, status.candidate.value))
    best = _lowest(status.best, batch.x, values, ~batch.rough)
    if posted.slopes and slopes:
        best = _lowest(best, posted.slopes.x, slopes.value, ~posted.slopes.rough)
    candidate = _lowest(candidate, batch.x, values, batch.rough)
    return status._replace(best=best, candidate=candidate, tally=status.tally + answer.tally)


def _lowest(old: Point, x: Array, values: Array, counts: Array) -> Point:
    values = jnp.where(counts, values, jnp.inf)
    row = jnp.argmin(values)
    return Point(jnp.where(values[row] < old.value, x[row], old.x), jnp.minimum(values[row], old.value))
