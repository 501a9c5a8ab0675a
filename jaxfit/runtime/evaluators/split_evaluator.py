"""One island on several ranks. Each runs the method, and evaluates a share of each batch (Holck 2018)."""

import copy
import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.base import Reply, Request
from jaxfit.core.errors import Failure
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.runtime.evaluators.base import Allowance, Evaluator
from jaxfit.runtime.mpi.world import World
from jaxfit.runtime.search.generations import Answer


class SplitEvaluator:
    def __init__(self, inner: Evaluator, group: World) -> None:
        self._inner, self._group = inner, group
        self.kind, self.is_noisy, self.looseness = inner.kind, inner.is_noisy, inner.looseness

    @property
    def later_seconds(self) -> float:
        return self._inner.later_seconds

    @property
    def is_hopeless(self) -> bool:
        return self._inner.is_hopeless

    def prepare(self, posted: Request, start: Callable[..., Future]) -> Any:
        self._rows = [batch and batch.x.shape[0] for batch in posted[:2]]
        self._take, self._join = jax.jit(self._share), jax.jit(self._joined)
        return jax.eval_shape(self._joined, self._inner.prepare(jax.eval_shape(self._share, posted), start))

    def finish_preparing(self) -> None:
        self._inner.finish_preparing()

    def answer(self, posted: Request, allowance: Allowance) -> Answer:
        size = self._group.size

        def own_allowance(done: int, lowest: float) -> float:
            room = allowance(0, math.inf)
            return np.ceil(room / size) - done if room > 0 else 0

        own = self._inner.answer(self._take(posted), own_allowance)
        if own.whole is not None:  # on the host a share may take hours, and `_join` waits with a busy core
            self._group.numbers([0])
        return self._join(own)

    def supply(self, need: Failure, seconds_left: float) -> None:
        self._inner.supply(need, seconds_left)

    def at(self, accuracy: Accuracy) -> "SplitEvaluator":
        other = copy.copy(self)
        other._inner = self._inner.at(accuracy)
        return other

    def redrawn(self, x: np.ndarray, draws: range, allowance: Allowance) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.redrawn(x, draws, allowance)

    def _share(self, posted: Request) -> Request:
        """Rows are dealt out in turn, as the active ones tend to be neighbours."""
        rank, size = self._group.rank, self._group.size

        def dealt(column: Array) -> Array:
            return jnp.pad(column, [(0, -len(column) % size)] + [(0, 0)] * (column.ndim - 1))[rank::size]

        return jax.tree.map(dealt, posted._replace(sampling=None))._replace(sampling=posted.sampling)

    def _joined(self, own: Answer) -> Answer:
        leaves, structure = jax.tree.flatten(own)
        packed = self._group.on_device(jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves]))
        parts = jnp.split(packed, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        pairs = zip(parts, leaves, strict=True)
        each = jax.tree.unflatten(
            structure, [part.reshape(-1, *leaf.shape).astype(leaf.dtype) for part, leaf in pairs]
        )

        def in_order(columns: Any, rows: int | None) -> Any:
            return jax.tree.map(lambda own: own.swapaxes(0, 1).reshape(-1, *own.shape[2:])[:rows], columns)

        reply: Reply = in_order(each.reply._replace(derivatives=None), self._rows[0])
        return Answer(
            reply._replace(derivatives=in_order(each.reply.derivatives, self._rows[1])),
            each.evaluation_counts.sum(axis=0),
            each.sensitivities.sum(),
            None if own.whole is None else each.whole.all(),
        )
