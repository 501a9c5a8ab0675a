"""Evaluates the batches of several islands as one, which fills a vector unit or a GPU better."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.base import Batch, Request
from jaxfit.objective.protocol import Objective
from jaxfit.runtime.evaluators.base import Answer
from jaxfit.runtime.evaluators.compiled import BatchFunctions, EvaluationInputs


class BatchedIslandEvaluator:
    """Like `BatchFunctions`, for a tuple of requests shaped as `like`, which share their random numbers."""

    def __init__(
        self, objective: Objective, stiff: bool, only_gradients: bool, like: Sequence[Request]
    ) -> None:
        self._value_rows = [request.values.x.shape[0] for request in like]
        batches = [request.derivatives for request in like]
        self._derivative_rows = [batch.x.shape[0] if batch else 0 for batch in batches]
        islands = np.eye(len(like), dtype=bool)
        owners = [np.repeat(islands, rows, axis=1) for rows in (self._value_rows, self._derivative_rows)]
        self._compiled = BatchFunctions(objective, stiff, only_gradients, *owners)

    def answer(self, inputs: EvaluationInputs, requests: Sequence[Request]) -> tuple[Answer, ...]:
        return self._split(self._compiled.answer(inputs, _joined_request(requests)))

    def refine(
        self, inputs: EvaluationInputs, requests: Sequence[Request], answers: Sequence[Answer]
    ) -> tuple[Answer, ...]:
        return self._split(self._compiled.refine(inputs, _joined_request(requests), _joined_answer(answers)))

    def _split(self, answer: Answer) -> tuple[Answer, ...]:
        """The answer of each island."""

        def rows_of(island: int, columns: Any, row_counts: list[int]) -> Any:
            if not row_counts[island]:
                return None
            first = sum(row_counts[:island])
            return jax.tree.map(lambda column: column[first : first + row_counts[island]], columns)

        answers = []
        for island in range(len(self._value_rows)):
            reply = rows_of(island, answer.reply._replace(derivatives=None), self._value_rows)
            derivatives = rows_of(island, answer.reply.derivatives, self._derivative_rows)
            totals = answer.evaluation_counts[island], answer.sensitivities[island], answer.missing[island]
            answers.append(Answer(reply._replace(derivatives=derivatives), *totals))
        return tuple(answers)


def _joined_answer(answers: Sequence[Answer]) -> Answer:
    def concatenated(trees: list) -> Any:
        return jax.tree.map(lambda *columns: jnp.concatenate(columns), *trees)

    replies = [answer.reply for answer in answers]
    values = concatenated([reply._replace(derivatives=None) for reply in replies])
    derivatives = concatenated([reply.derivatives for reply in replies if reply.derivatives])
    return Answer(
        values._replace(derivatives=derivatives),
        jnp.stack([answer.evaluation_counts for answer in answers]),
        jnp.stack([answer.sensitivities for answer in answers]),
        jnp.stack([answer.missing for answer in answers]),
    )


def _joined_request(requests: Sequence[Request]) -> Request:
    derivatives = [request.derivatives for request in requests if request.derivatives]
    return Request(
        values=Batch.joined(*(request.values for request in requests)),
        derivatives=Batch.joined(*derivatives) if derivatives else None,
        sampling=requests[0].sampling,
        step_budget=_joined_limits([(request.values, request.step_budget) for request in requests]),
        step_budget_of_differences=_joined_limits(
            [(request.derivatives, request.step_budget_of_differences) for request in requests]
        ),
    )


def _joined_limits(batches: Sequence[tuple[Batch | None, Array | None]]) -> Array | None:
    """The limits of solver steps for the rows of all batches, or None if no batch has any."""
    if all(limits is None for _, limits in batches):
        return None
    return jnp.concatenate(
        [jnp.full(len(batch.x), jnp.inf) if limits is None else limits for batch, limits in batches if batch]
    )
