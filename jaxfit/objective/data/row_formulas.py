"""A formula for each row of a table. Formulas of one shape are computed together, for all of their rows."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.formulas.evaluate import evaluate
from jaxfit.formulas.linearity import with_sums_apart
from jaxfit.formulas.tree import Formula, names, substitute, symbol, walk
from jaxfit.objective.picking import take

PARAMETER, SIMULATED, CONSTANT = range(3)  # where the value of a slot comes from
_MANY = 8


class Group(NamedTuple):
    template: Formula  # whose symbols are the numbers of its slots
    rows: np.ndarray
    kinds: np.ndarray  # [slot, row]
    positions: np.ndarray  # [slot, row]: among the values of that kind


def slot(number: int) -> Formula:
    return symbol(str(number))


def template_of(formula: Formula) -> tuple[Formula, list[Formula]]:
    """The formula with slots in place of its names, and those names' leaves."""
    leaves = [node for node in walk(formula) if not node.args and node.op != "number"]
    return substitute(formula, {leaf: slot(number) for number, leaf in enumerate(leaves)}), leaves


def merged(groups: Iterable[Group]) -> list[Group]:
    alike: dict[Formula, list[Group]] = {}
    for group in groups:
        alike.setdefault(group.template, []).append(group)
    joined = []
    for template, same in alike.items():
        rows, *slots = (np.concatenate(part, axis=-1) for part in list(zip(*same, strict=True))[1:])
        order = np.argsort(rows)
        joined.append(Group(template, rows[order], *(part[:, order] for part in slots)))
    return joined


def distinct(groups: Sequence[Group], count: int) -> tuple[list[Group], np.ndarray]:
    """Groups in which no two rows are equal, and where each of `count` rows went: -1 if it was in none."""
    fewer, places, first = [], np.full(count, -1), 0
    for template, rows, kinds, positions in groups:
        _, kept, inverse = np.unique(
            np.r_[kinds, positions, [0 * rows]], axis=1, return_index=True, return_inverse=True
        )
        places[rows] = first + inverse.ravel()
        fewer.append(Group(template, first + np.arange(len(kept)), kinds[:, kept], positions[:, kept]))
        first += len(kept)
    return fewer, places


class RowFormulas:
    """`groups` hold each row once."""

    def __init__(self, groups: Sequence[Group], constants: np.ndarray) -> None:
        self.groups, self.constants = groups, constants
        self._order = np.argsort(np.concatenate([np.zeros(0, int), *(group.rows for group in groups)]))

    def __len__(self) -> int:
        return len(self._order)

    def __call__(self, theta: Array, simulated: Array) -> Array:
        """For one member."""
        parts = [self._values(group, (theta, simulated, self.constants)) for group in self.groups]
        return take(jnp.concatenate([jnp.zeros(0), *parts]), self._order)

    def _values(self, group: Group, sources: tuple) -> Array:
        def of_slots(slots: list[int]) -> Array:
            kinds, positions = group.kinds[slots].ravel(), group.positions[slots].ravel()
            used = np.unique(kinds).tolist()
            if used == [CONSTANT]:
                return jnp.asarray(self.constants[positions]).reshape(len(slots), -1)
            offsets = np.cumsum([0, *(len(own) * (kind in used) for kind, own in enumerate(sources))])
            source = jnp.concatenate([sources[kind] for kind in used])
            return take(source, offsets[kinds] + positions).reshape(len(slots), -1)

        def of_leaf(leaf: Formula) -> Array:
            if leaf not in sums:
                return together[leaf.detail] if together else of_slots([int(leaf.detail)])[0]
            factors = np.array(list(sums[leaf].values()))[:, None]
            return jnp.sum(factors * of_slots([int(term.detail) for term in sums[leaf]]), axis=0)

        # XLA takes minutes over the derivative of some hundred slices that are added up one by one.
        template, sums = with_sums_apart(group.template, _MANY)
        alone = [name for name in names("symbol", template) if symbol(name) not in sums]
        together = {}
        if len(alone) >= 2 * _MANY:
            together = dict(zip(alone, jnp.unstack(of_slots(list(map(int, alone)))), strict=True))
        return jnp.broadcast_to(evaluate([template], of_leaf)[0], group.rows.shape)
