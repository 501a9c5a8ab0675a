"""Drives any search method on a function of residuals, as the run loop would, and keeps a record."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxfit.algorithms.protocol import Ending, Outcome, Reply, Slopes
from jaxfit.core.parameters import declare
from jaxfit.core.space import search_space

STEPS = 5  # of ask and tell in each compiled call


class Problem(NamedTuple):
    """The value is scale * sum(residuals(x)**2) + offset. Its numbers are data, so programs are shared."""

    residuals: Partial
    scale: float = 1.0
    offset: float = 0.0
    rough_error: float = 0.0  # what a loose solver tolerance adds


class Record(NamedTuple):
    """The rows of each request: [step, row], with those for slopes after those for values."""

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


def answer(problem, request, curvature=False):
    def value(x):
        return problem.scale * jnp.sum(problem.residuals(x) ** 2) + problem.offset

    def values(batch):
        raw = jax.vmap(value)(batch.x) + problem.rough_error * batch.rough
        return jnp.where(batch.active & jnp.isfinite(raw), raw, jnp.inf)

    if request.slopes is None:
        return Reply(values(request.values))
    at_slopes = values(request.slopes)
    good = jnp.isfinite(at_slopes)
    residuals = jnp.where(good[:, None], jax.vmap(problem.residuals)(request.slopes.x), 0)
    jacobians = jnp.where(good[:, None, None], jax.vmap(jax.jacfwd(problem.residuals))(request.slopes.x), 0)
    gradients = 2 * problem.scale * jnp.einsum("brp,br->bp", jacobians, residuals)
    curvatures = 2 * problem.scale * jacobians.mT @ jacobians if curvature else None
    return Reply(values(request.values), Slopes(at_slopes, gradients, curvatures))


@partial(jax.jit, static_argnames="method")
def _init(method, key, space):
    return method.init(key, space)


def begin(method, space, seed=0):
    return _init(method, jax.random.key(seed), space)


@partial(jax.jit, static_argnames=("method", "curvature"))
def advance(method, state, space, problem, curvature=False):
    """Take `STEPS` steps. `curvature` offers it even to a method that does not need residuals."""

    def step(state, _):
        state, request = method.ask(state, space)
        reply = answer(problem, request, curvature or method.needs_residuals)
        record = Record(request.values.x, request.values.active, reply.values)
        if request.slopes is not None:
            more = Record(request.slopes.x, request.slopes.active, reply.slopes.value)
            record = jax.tree.map(lambda *parts: jnp.concatenate(parts), record, more)
        return method.tell(state, space, request, reply), record

    state, record = jax.lax.scan(step, state, length=STEPS)
    return state, method.outcome(state), record


def search(method, space, problem, seed=0, *, state=None, steps=5000, curvature=False):
    """Go on, from `state` if there is one, until the method ends or has taken about `steps` steps."""
    state = begin(method, space, seed) if state is None else state
    problem, records = jax.device_put(problem), []
    for _ in range(0, steps, STEPS):
        state, outcome, record = advance(method, state, space, problem, curvature)
        records.append(record)
        if int(outcome.ending) != Ending.RUNNING:
            break
    record = Record(*map(np.concatenate, zip(*records, strict=True)))
    return Search(state, jax.device_get(outcome), record)


def assert_same(first, second):
    jax.tree.map(partial(np.testing.assert_array_equal, strict=True), *jax.device_get((first, second)))
