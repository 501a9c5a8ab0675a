"""The batches of several islands, evaluated as one."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.base import Batch, Reply, Request
from jaxfit.objective.protocol import Objective
from jaxfit.runtime.evaluators.compiled import Compiled, Setting
from jaxfit.runtime.search.generations import Answer


class BatchedIslandEvaluator:
    """As `Compiled`, for a tuple of requests of these shapes. All meet the same random numbers."""

    def __init__(
        self, objective: Objective, stiff: bool, only_gradients: bool, like: Sequence[Request]
    ) -> None:
        self._rows = [
            [batch.x.shape[0] if batch else 0 for batch in part] for part in list(zip(*like, strict=True))[:2]
        ]
        owners = [np.repeat(np.eye(len(like), dtype=bool), rows, axis=1) for rows in self._rows]
        self._compiled = Compiled(objective, stiff, only_gradients, *owners)

    def answer(self, setting: Setting, requests: Sequence[Request]) -> tuple[Answer, ...]:
        return self._apart(self._compiled.answer(setting, _joined(requests)))

    def refine(
        self, setting: Setting, requests: Sequence[Request], answers: Sequence[Answer]
    ) -> tuple[Answer, ...]:
        def concatenated(parts: list) -> Reply:
            return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)

        replies, tallies, sensitivities, _ = zip(*answers, strict=True)
        reply = concatenated([own._replace(derivatives=None) for own in replies])
        reply = reply._replace(
            derivatives=concatenated([own.derivatives for own in replies if own.derivatives])  # type: ignore[arg-type]
        )
        answer = Answer(reply, jnp.stack(tallies), jnp.stack(sensitivities))
        return self._apart(self._compiled.refine(setting, _joined(requests), answer))

    def _apart(self, answer: Answer) -> tuple[Answer, ...]:
        def own(columns: object, rows: list[int], island: int) -> Reply:
            def cut(column: Array) -> Array:
                return column[sum(rows[:island]) :][: rows[island]]

            return jax.tree.map(cut, columns if rows[island] else None)

        (values, derivatives), reply = self._rows, answer.reply
        return tuple(
            Answer(
                own(reply._replace(derivatives=None), values, at)._replace(
                    derivatives=own(reply.derivatives, derivatives, at)  # type: ignore[arg-type]
                ),
                answer.evaluation_counts[at],
                answer.sensitivities[at],
            )
            for at in range(len(values))
        )


def _joined(requests: Sequence[Request]) -> Request:
    derivatives = [own.derivatives for own in requests if own.derivatives]
    values = Batch.joined(*(own.values for own in requests))
    of_values = _joined_limits([(request.values, request.step_budget) for request in requests])
    of_derivatives = _joined_limits(
        [(request.derivatives, request.step_budget_of_differences) for request in requests]
    )
    return Request(
        values,
        Batch.joined(*derivatives) if derivatives else None,
        requests[0].sampling,
        of_values,
        of_derivatives,
    )


def _joined_limits(batches: Sequence[tuple[Batch | None, Array | None]]) -> Array | None:
    """Of each batch with its limits of steps, if it has any."""
    if all(limits is None for _, limits in batches):
        return None
    return jnp.concatenate(
        [jnp.full(len(batch.x), jnp.inf) if limits is None else limits for batch, limits in batches if batch]
    )
