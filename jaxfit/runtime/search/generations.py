"""The algorithm's side of a run: take the answer to one batch, and post the next.

It knows the objective only by the shape of its answers, so one compiled program serves every problem of
that dimension. Once a budget is met it posts idle batches, and the host need not watch every step. While the
evaluator lacks a part that a batch needs, it posts that batch again.

Only a value at the problem's own tolerance can become the best. The lowest loose one waits as a
candidate, and is computed again in the first row of a later batch.
"""

import functools
from collections.abc import Callable
from enum import IntEnum
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.algorithms.base import INFEASIBLE, Algorithm, Batch, Ending, Reply, Request, request_shapes
from jaxfit.core.branching import only_if
from jaxfit.core.devices import platform
from jaxfit.core.errors import Failure
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_NEEDS = [Failure.NEEDS_STIFF_SOLVER, Failure.NEEDS_SENSITIVITIES]
_CHECK_EVERY = 64  # generations; a candidate that meets the target is checked at once
_EARLY_CHECKS = np.array([4, 8, 16, 32])  # which give a short run a history
_TIMES_THE_MEAN, _FEWEST_STEPS = 8, 200  # of the solver, in a member that is not given up


class Point(NamedTuple):
    x: Any
    value: Any


class Status(NamedTuple):
    """The little that the host reads."""

    best: Point
    candidate: Point
    evaluation_counts: Annotated[Any, StoredAs("tally")]  # of evaluations, by `Failure`
    sensitivities: Array
    lacks: Any  # the `Failure` that asks for a part which is not compiled yet, or `NONE`
    generation: Array
    ending: Array
    busy: Array  # whether another step would do anything


class Run(NamedTuple):
    status: Status
    search: Any  # the algorithm's state
    request: Request  # its last
    waiting: Array  # for the reply to that
    step_limit: Array  # of the solver, on a GPU, for a method that gives none of its own


class Answer(NamedTuple):
    reply: Reply
    evaluation_counts: Any
    sensitivities: Any
    whole: Any = None  # False where a budget has cut it short; None if that cannot happen


class Looseness(IntEnum):
    """Which rows get the loose tolerance."""

    AS_ASKED = 0
    ALL = 1  # for a method without slopes
    NONE = 2


class StepControl(NamedTuple):
    max_evals: Any = np.float64(np.inf)
    pause: Any = np.float64(np.inf)  # the generation after which it asks no more
    target: Any = np.float64(-np.inf)
    has_budget: Any = np.False_
    looseness: Any = np.int32(Looseness.AS_ASKED)
    halt: Any = np.False_


def begin(algorithm: Algorithm, seed: Array, space: Space) -> tuple[Run, Request]:
    """The run, and an idle batch."""
    nothing = Point(jnp.full_like(space.lower, jnp.nan), jnp.full((), jnp.inf, float))
    evaluation_counts, running = jnp.zeros(len(Failure), int), jnp.full((), Ending.RUNNING, jnp.int32)
    search = algorithm.init(jax.random.key(seed, impl="threefry2x32"), space)
    shapes = request_shapes(algorithm, search, space)
    request = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    zero, no = jnp.zeros((), int), jnp.zeros((), bool)
    run = Run(
        Status(nothing, nothing, evaluation_counts, zero, zero, zero, running, no),
        search,
        request,
        no,
        nothing.value,
    )
    return run, _posted(run, no, Looseness.AS_ASKED)


def step(
    algorithm: Algorithm, run: Run, posted: Request, answer: Answer, space: Space, orders: StepControl
) -> tuple[Run, Request]:
    if hasattr(algorithm, "with_budget"):
        run = run._replace(search=algorithm.with_budget(run.search, orders.has_budget))
    needs = [answer.evaluation_counts[failure] > 0 for failure in _NEEDS]
    lacks = jnp.select(needs, _NEEDS, Failure.NONE).astype(int)
    # A run that is over has no use for slopes.
    stalled = needs[0] | (needs[1] & ~orders.halt)
    cut = False if answer.whole is None else ~answer.whole
    told = run.waiting & (lacks == Failure.NONE) & ~jnp.asarray(cut)
    rows = jax.tree.map(lambda column: column[1:], answer.reply._replace(derivatives=None))
    reply = rows._replace(derivatives=answer.reply.derivatives)
    search = only_if(told, lambda search: algorithm.tell(search, space, run.request, reply), run.search)
    step_limit = jnp.where(told, _step_limit(run, reply), run.step_limit)
    answer = answer._replace(evaluation_counts=answer.evaluation_counts.at[jnp.array(_NEEDS)].set(0))
    status = jax.tree.map(
        functools.partial(jnp.where, stalled), run.status, _account(run.status, posted, answer)
    )
    outcome = algorithm.outcome(search)
    if posted.sampling is not None:  # the lowest value is only the luckiest
        own, chosen = Point(outcome.end, outcome.value), outcome.value < INFEASIBLE
        status = status._replace(best=jax.tree.map(functools.partial(jnp.where, chosen), own, status.best))
    status = status._replace(
        lacks=jnp.where(stalled, lacks, Failure.NONE),
        generation=status.generation + told,
        ending=outcome.ending,
    )
    unmet = (
        (status.best.value > orders.target)
        & (status.evaluation_counts.sum() < orders.max_evals)
        & ~orders.halt
    )
    asks = unmet & (status.generation < orders.pause) & ~(stalled | cut) & (status.ending == Ending.RUNNING)
    search, request = only_if(asks, lambda last: algorithm.ask(last[0], space), (search, run.request))
    run = Run(status, search, request, asks | ((stalled | cut) & run.waiting), step_limit)
    in_turn = (status.generation % _CHECK_EVERY == 0) | jnp.isin(status.generation, _EARLY_CHECKS)
    due = ~run.waiting | (status.candidate.value <= orders.target) | in_turn
    checks = due & (status.candidate.value < status.best.value)
    run = run._replace(status=status._replace(busy=asks | stalled | (cut & unmet) | checks))
    return run, _posted(run, checks, orders.looseness)


def steps(
    algorithm: Algorithm,
    evaluate: Callable[[Request], Answer],
    run: Run,
    posted: Request,
    space: Space,
    orders: StepControl,
    count: Array,
) -> tuple[Run, Request]:
    """`count` steps, or fewer if the run comes to rest."""

    def goes_on(carry: tuple) -> Array:
        taken, run, _ = carry
        return (taken < count) & ((taken == 0) | run.status.busy)

    def once(carry: tuple) -> tuple:
        taken, run, posted = carry
        return taken + 1, *step(algorithm, run, posted, evaluate(posted), space, orders)

    return lax.while_loop(goes_on, once, (0, run, posted))[1:]


def _posted(run: Run, checks: Array, looseness: Any) -> Request:
    values, derivatives, sampling, step_budget, of_derivatives = run.request.only_if(run.waiting)
    loose = values.loose | ((looseness == Looseness.ALL) & (derivatives is None))
    values = values._replace(loose=loose & (looseness != Looseness.NONE))
    values = Batch.joined(Batch.tight(run.status.candidate.x[None], checks), values)
    if step_budget is not None:
        step_budget = jnp.where(values.loose, jnp.append(jnp.inf, step_budget), jnp.inf)
    elif _gets_step_limit(run.request):
        limit = jnp.where(looseness == Looseness.NONE, jnp.inf, run.step_limit)
        step_budget = jnp.full(len(values.x), limit).at[0].set(jnp.inf)
    if derivatives is not None and of_derivatives is not None:
        of_derivatives = jnp.where(derivatives.loose, of_derivatives, jnp.inf)
    return Request(values, derivatives, sampling, step_budget, of_derivatives)


def _gets_step_limit(request: Request) -> bool:
    """On a GPU, a population's batch would last as long as one slow thread needs for its costliest member."""
    return platform() == "gpu" and request.derivatives is None and request.step_budget is None


def _step_limit(run: Run, reply: Reply) -> Array:
    """A member that was given up counts with the limit, so the limit rises if over one in eight were."""
    if reply.steps is None or not _gets_step_limit(run.request):
        return run.step_limit
    active = run.request.values.active
    mean = jnp.where(active, reply.steps, 0).sum() / jnp.maximum(active.sum(), 1)
    of_the_best = reply.steps[jnp.argmin(reply.values)]
    limit = jnp.maximum(_TIMES_THE_MEAN * mean, 2 * of_the_best) + _FEWEST_STEPS
    return jnp.where(jnp.isfinite(reply.values).any(), limit, jnp.inf)


def _account(status: Status, posted: Request, answer: Answer) -> Status:
    batch, (values, derivatives, *_) = posted.values, answer.reply
    candidate = status.candidate._replace(value=jnp.where(batch.active[0], jnp.inf, status.candidate.value))
    best = _lowest(status.best, batch.x, values, ~batch.loose)
    if posted.derivatives and derivatives:
        best = _lowest(best, posted.derivatives.x, derivatives.value, ~posted.derivatives.loose)
    candidate = _lowest(candidate, batch.x, values, batch.loose)
    return status._replace(
        best=best,
        candidate=candidate,
        evaluation_counts=status.evaluation_counts + answer.evaluation_counts,
        sensitivities=status.sensitivities + answer.sensitivities,
    )


def _lowest(old: Point, x: Array, values: Array, counts: Array) -> Point:
    values = jnp.where(counts & (values < INFEASIBLE), values, jnp.inf)
    row = jnp.argmin(values)
    return Point(jnp.where(values[row] < old.value, x[row], old.x), jnp.minimum(values[row], old.value))
