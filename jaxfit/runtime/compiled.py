"""The evaluator for objectives that JAX can trace. Its functions are pure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.protocol import Batch, Reply, Request, Slopes
from jaxfit.core.compilation import in_blocks
from jaxfit.core.errors import Failure
from jaxfit.core.space import Layout, Space
from jaxfit.objective.protocol import Objective, Values
from jaxfit.runtime.generations import Answer

# Of `Space.resolution`. So small a change seldom alters which steps the solver accepts, and so the
# difference is far more accurate than the tolerance suggests.
_DIFFERENCE = 1e-7


class Setting(NamedTuple):
    """What a compiled run is handed, and so may differ between runs of one program."""

    space: Space
    layout: Layout
    data: Any


class Compiled:
    """Beside the values, it returns how many evaluations ended with each `Failure`."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def answer(self, setting: Setting, request: Request) -> Answer:
        values, tally = self.values(setting, request.values)
        if request.slopes is None:
            return Answer(Reply(values), tally)
        slopes, more = self.slopes(setting, request.slopes)
        return Answer(Reply(values, slopes), tally + more)

    def values(self, setting: Setting, batch: Batch) -> tuple[Array, Array]:
        def block(*rows: Array) -> tuple[Array, Array]:
            return self._evaluate(setting, Batch(*rows))[:2]

        def evaluate() -> tuple[Array, Array]:
            value, failure = in_blocks(block, *batch, row_bytes=self.objective.member_bytes)
            return value, _tally(failure, batch.active)

        return _unless_idle(batch, evaluate)

    def slopes(self, setting: Setting, batch: Batch) -> tuple[Slopes, Array]:
        def evaluate() -> tuple[Slopes, Array]:
            exact = self._by_differentiation(setting, batch)
            if exact is not None:
                return exact
            members = batch.x.shape[1] + 1
            slopes, failure = in_blocks(
                lambda *rows: self._by_differences(setting, Batch(*rows)),
                *batch,
                row_bytes=members * self.objective.member_bytes,
                members_in_row=members,
            )
            return slopes, _tally(failure, batch.active[:, None])

        return _unless_idle(batch, evaluate)

    def _evaluate(self, setting: Setting, batch: Batch) -> Values:
        theta = setting.layout.expand(_safe(setting, batch))
        values = self.objective.values(setting.data, theta, batch.active, batch.rough)
        return values._replace(
            value=jnp.where(batch.active & (values.failure == Failure.NONE), values.value, jnp.inf)
        )

    def _by_differentiation(self, setting: Setting, batch: Batch) -> tuple[Slopes, Array] | None:
        x = _safe(setting, batch)
        found = self.objective.gradients(setting.data, setting.layout.expand(x))
        if found is None:
            return None
        value, gradient = found[0], setting.layout.pull_back(x, found[1])
        failure = jnp.where(jnp.isfinite(value), Failure.NONE, Failure.BAD_VALUE)
        value = jnp.where(batch.active & jnp.isfinite(value), value, jnp.inf)
        return Slopes(value, jnp.where(jnp.isfinite(gradient), gradient, 0), None), _tally(
            failure, batch.active
        )

    def _by_differences(self, setting: Setting, batch: Batch) -> tuple[Slopes, Array]:
        space, (rows, n) = setting.space, batch.x.shape
        length = jnp.maximum(_DIFFERENCE * space.resolution(batch.x), 2.0**-44 * abs(batch.x))
        shifted = space.clip(jnp.where(batch.x + length <= space.upper, batch.x + length, batch.x - length))
        points = jnp.where(jnp.eye(n + 1, n, -1, dtype=bool), shifted[:, None], batch.x[:, None])
        flags = (jnp.repeat(flag, n + 1) for flag in batch[1:])
        values = self._evaluate(setting, Batch(points.reshape(-1, n), *flags))
        value, failure, residuals = jax.tree.map(
            lambda array: array.reshape(rows, n + 1, *array.shape[1:]), values
        )
        # A parameter whose neighbour fails gets no slope, and so stays where it is.
        usable = jnp.isfinite(value[:, 1:]) & jnp.isfinite(value[:, :1]) & (shifted != batch.x)
        if residuals is None:
            gradient = jnp.where(usable, (value[:, 1:] - value[:, :1]) / (shifted - batch.x), 0)
            return Slopes(value[:, 0], gradient, None), failure
        changes = (residuals[:, 1:] - residuals[:, :1]) * (1 / (shifted - batch.x))[..., None]
        # With the residuals as one more row, one product gives the gradient and the curvature.
        stacked = jnp.concatenate([residuals[:, :1], jnp.where(usable[..., None], changes, 0)], axis=1)
        products = jnp.einsum("bir,bjr->bij", stacked, stacked)
        outer = jax.grad(lambda squares: self.objective.from_squares(squares, residuals.shape[2]).sum())
        products = 2 * outer(products[:, 0, 0])[:, None, None] * products
        products = jnp.where(jnp.isfinite(products), products, 0)
        return Slopes(value[:, 0], products[:, 0, 1:], products[:, 1:, 1:]), failure


def _safe(setting: Setting, batch: Batch) -> Array:
    """Idle rows may hold anything, but a user's function sees only points within the bounds."""
    return jnp.where(
        batch.active[:, None], batch.x, setting.space.quantiles[:, setting.space.quantiles.shape[1] // 2]
    )


def _tally(failure: Array, active: Array) -> Array:
    hits = active[..., None] & (failure[..., None] == jnp.arange(len(Failure)))
    return hits.reshape(-1, len(Failure)).sum(axis=0)


def _unless_idle(batch: Batch, evaluate: Any) -> Any:
    evaluate = jax.jit(evaluate)  # so that it is traced once
    like, tally = jax.eval_shape(evaluate)

    def idle() -> Any:
        blank = jax.tree.map(lambda shape: jnp.full(shape.shape, jnp.inf, shape.dtype), like)
        return blank, jnp.zeros(tally.shape, tally.dtype)

    return lax.cond(batch.active.any(), evaluate, idle)
