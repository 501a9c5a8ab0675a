"""Drives any search method on a function of residuals, as the run loop would, and keeps a record."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxfit.algorithms.base import Derivatives, Ending, Outcome, ProblemTraits, Reply, penalty
from jaxfit.core.parameters import declare
from jaxfit.core.space import search_space

STEPS = 5  # of ask and tell in a call of `advance`
_CALLS = 40  # of `advance` that `search` makes at most without returning to Python


class Problem(NamedTuple):
    """The value is scale * sum(residuals(x)**2) + offset. Its numbers are data, so programs are shared."""

    residuals: Partial
    scale: float = 1.0
    offset: float = 0.0
    loose_error: float = 0.0  # what a loose solver tolerance adds
    least_sum: float | None = None  # a constraint: the parameters add up to at least this
    noise: float = 0.0  # the standard deviation of one draw, for a method that chooses its `Sampling`
    delay: int = 1  # an asynchronous method hears of about one row in so many


class Case(NamedTuple):
    """A method for the contract tests, and what its nature allows them to ask of it."""

    method: Any
    accuracy: float = 1e-6  # of its end point, in a box that is 10 wide
    steps: int = 5000  # within which it ends
    endings: tuple[Ending, ...] = (Ending.CONVERGED,)
    adapts_its_steps: bool = True  # else it resolves only a share of the bounds' width, whatever the value
    is_scale_free: bool = True  # else a temperature or a step has the objective's units
    constrained_steps: int | None = None  # within which it solves the constrained problem, if fewer

    def suited_to(self, **traits):
        return self._replace(method=self.method.suited_to(ProblemTraits(**traits)))


class Record(NamedTuple):
    """The rows of each request: [step, row], with those for derivatives after those for values."""

    x: np.ndarray
    active: np.ndarray
    values: np.ndarray


class Search(NamedTuple):
    state: Any
    outcome: Outcome
    record: Record

    @property
    def points(self):
        """Every point that was evaluated, in order."""
        return self.record.x[self.record.active]

    @property
    def values(self):
        return self.record.values[self.record.active]


def space_of(*specs):
    return search_space(declare({f"x{index}": spec for index, spec in enumerate(specs)}))[0]


def _bowl(centre, unit, low, high, x):
    d = (x - centre) / unit
    return jnp.where(((low <= x) & (x <= high)).all(), d, jnp.nan)


def bowl(centre, unit=1.0, *, works=(-np.inf, np.inf), scale=1.0, offset=0.0):
    """A sphere in `unit`s around `centre`. It is NaN outside the box `works`."""
    arrays = (np.broadcast_to(np.asarray(a, float), len(centre)) for a in (centre, unit, *works))
    return Problem(Partial(_bowl, *arrays), scale, offset)


def answer(method, problem, request, space, curvature=False):
    """`curvature` offers it even to a method that does not need residuals."""
    curvature = method.abilities.needs == "residuals" or (curvature and method.abilities.needs != "gradients")

    def value(x):
        return problem.scale * jnp.sum(problem.residuals(x) ** 2) + problem.offset

    def values(batch):
        raw = jax.vmap(value)(space.snap(batch.x)) + problem.loose_error * batch.loose
        if request.sampling is not None:
            key, count = jax.random.key(request.sampling.draw), request.sampling.count
            raw += problem.noise * jax.random.normal(key, raw.shape) / jnp.sqrt(count)
        return jnp.where(batch.active & jnp.isfinite(raw), raw, jnp.inf)

    reply = Reply(values(request.values))
    if problem.least_sum is not None:
        shortfall = problem.least_sum - space.snap(request.values.x).sum(axis=1)
        broken = (shortfall > 0) & jnp.isfinite(reply.values)
        reply = Reply(jnp.where(broken, penalty(shortfall**2), reply.values), unpenalised=reply.values)
    if method.abilities.asynchronous:
        # Any pattern will do that changes from step to step, and that hears at least one row.
        turns = (1e4 * abs(request.values.x).sum()).astype(int) + jnp.arange(len(reply.values))
        late = request.values.active & (turns % problem.delay > 0)
        late &= (late != request.values.active).any()
        reply = reply._replace(values=jnp.where(late, jnp.inf, reply.values), pending=late)
    if request.derivatives is None:
        return reply
    derivative_points = space.snap(request.derivatives.x)
    derivative_values = values(request.derivatives)
    good = jnp.isfinite(derivative_values)
    residuals = jnp.where(good[:, None], jax.vmap(problem.residuals)(derivative_points), 0)
    jacobians = jnp.where(good[:, None, None], jax.vmap(jax.jacfwd(problem.residuals))(derivative_points), 0)
    jacobians = jnp.where(space.integer, 0, jacobians)
    gradients = 2 * problem.scale * jnp.einsum("brp,br->bp", jacobians, residuals)
    curvatures = 2 * problem.scale * jacobians.mT @ jacobians if curvature else None
    return reply._replace(derivatives=Derivatives(derivative_values, gradients, curvatures))


def _init(method, key, space):
    return method.init(key, space)


_init = jax.jit(_init, static_argnames="method")


def begin(method, space, seed=0):
    return _init(method, jax.random.key(seed), space)


def uncompiled_advance(method, state, space, problem, curvature=False):
    """Take `STEPS` steps."""

    def step(state, _):
        state, request = method.ask(state, space)
        reply = answer(method, problem, request, space, curvature)
        answered = request.values.active if reply.pending is None else request.values.active & ~reply.pending
        record = Record(request.values.x, answered, reply.values)
        if request.derivatives is not None:
            more = Record(request.derivatives.x, request.derivatives.active, reply.derivatives.value)
            record = jax.tree.map(lambda *parts: jnp.concatenate(parts), record, more)
        return method.tell(state, space, request, reply), record

    state, record = jax.lax.scan(step, state, length=STEPS)
    return state, method.outcome(state), record


advance = jax.jit(uncompiled_advance, static_argnames=("method", "curvature"))


@partial(jax.jit, static_argnames=("method", "curvature"))
def _advance_repeatedly(method, state, space, problem, curvature, calls):
    """Call `advance` until the method ends, at most `calls` times. Also return how often that was."""

    def goes_on(loop):
        call, _, outcome, _ = loop
        return (call < calls) & (outcome.ending == Ending.RUNNING)

    def call_advance(loop):
        call, state, _, records = loop
        state, outcome, record = advance(method, state, space, problem, curvature)
        records = jax.tree.map(
            lambda rows, new: jax.lax.dynamic_update_index_in_dim(rows, new, call, 0), records, record
        )
        return call + 1, state, outcome, records

    _, outcome, record = advance.eval_shape(method, state, space, problem, curvature)
    running = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), outcome)
    records = jax.tree.map(lambda like: jnp.zeros((_CALLS, *like.shape), like.dtype), record)
    return jax.lax.while_loop(goes_on, call_advance, (0, state, running, records))


def search(method, space, problem, seed=0, *, state=None, steps=5000, curvature=False):
    """Go on, from `state` if there is one, until the method ends or has taken about `steps` steps."""
    state = begin(method, space, seed) if state is None else state
    problem, records, total_calls = jax.device_put(problem), [], math.ceil(steps / STEPS)
    for calls_so_far in range(0, total_calls, _CALLS):
        calls, state, outcome, record = _advance_repeatedly(
            method, state, space, problem, curvature, min(total_calls - calls_so_far, _CALLS)
        )
        records.append([np.concatenate(np.asarray(column)[: int(calls)]) for column in record])
        if int(outcome.ending) != Ending.RUNNING:
            break
    record = Record(*map(np.concatenate, zip(*records, strict=True)))
    return Search(state, jax.device_get(outcome), record)


def assert_same(first, second):
    jax.tree.map(partial(np.testing.assert_array_equal, strict=True), *jax.device_get((first, second)))
