"""A formula for each row of a table. Formulas of one shape are computed together, for all of their rows.

The *template* of a formula has a numbered *slot* in place of each name: `gain * A` becomes `slot 0 * slot 1`.
"""

from collections import defaultdict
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
_MANY = 8  # with at least this many terms or slots, they are gathered in one operation


class Group(NamedTuple):
    """Rows whose formulas differ only in what fills their slots, as `gain_1 * A` and `gain_2 * B` do."""

    template: Formula  # its symbols are the numbers of its slots
    rows: np.ndarray
    kinds: np.ndarray  # [slot, row]: PARAMETER, SIMULATED or CONSTANT
    positions: np.ndarray  # [slot, row]: the position among the values of that kind


def slot(number: int) -> Formula:
    return symbol(str(number))


def template_of(formula: Formula) -> tuple[Formula, list[Formula]]:
    """Return the formula with slots in place of its names, and the leaf that each slot stands for."""
    leaves = [node for node in walk(formula) if not node.args and node.op != "number"]
    return substitute(formula, {leaf: slot(number) for number, leaf in enumerate(leaves)}), leaves


def merged(groups: Iterable[Group]) -> list[Group]:
    """Join the groups that have the same template."""
    by_template = defaultdict(list)
    for group in groups:
        by_template[group.template].append(group)
    joined = []
    for template, alike in by_template.items():
        rows = np.concatenate([group.rows for group in alike])
        kinds = np.hstack([group.kinds for group in alike])
        positions = np.hstack([group.positions for group in alike])
        order = np.argsort(rows)
        joined.append(Group(template, rows[order], kinds[:, order], positions[:, order]))
    return joined


def distinct(groups: Sequence[Group], count: int) -> tuple[list[Group], np.ndarray]:
    """Drop repeated rows. Also return the new number of each of `count` rows, or -1 if no group had it."""
    reduced, places, first = [], np.full(count, -1), 0
    for template, rows, kinds, positions in groups:
        keys = np.r_[kinds, positions, [0 * rows]]  # the zeros serve a template without slots
        _, kept, inverse = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        places[rows] = first + inverse.ravel()
        reduced.append(Group(template, first + np.arange(len(kept)), kinds[:, kept], positions[:, kept]))
        first += len(kept)
    return reduced, places


class RowFormulas:
    """A function that gives the value of each row. Every row is in exactly one of the `groups`."""

    def __init__(self, groups: Sequence[Group], constants: np.ndarray) -> None:
        self.groups, self.constants = groups, constants
        self._order = np.argsort(np.concatenate([np.zeros(0, int), *(group.rows for group in groups)]))

    def __len__(self) -> int:
        return len(self._order)

    @property
    def parameters(self) -> set[int]:
        """The positions of the parameters that any row reads."""
        read = (np.unique(group.positions[group.kinds == PARAMETER]) for group in self.groups)
        return {position for positions in read for position in positions.tolist()}

    def __call__(self, theta: Array, simulated: Array) -> Array:
        """Compute all rows for one member."""
        parts = [self._values(group, (theta, simulated, self.constants)) for group in self.groups]
        return take(jnp.concatenate([jnp.zeros(0), *parts]), self._order)

    def _values(self, group: Group, sources: tuple) -> Array:
        def of_slots(slots: list[int]) -> Array:
            """Return the values of these slots, as [slot, row]."""
            kinds, positions = group.kinds[slots].ravel(), group.positions[slots].ravel()
            used = np.unique(kinds).tolist()
            if used == [CONSTANT]:
                return jnp.asarray(self.constants[positions]).reshape(len(slots), -1)
            offsets = np.cumsum([0, *(len(sources[kind]) if kind in used else 0 for kind in range(3))])
            source = jnp.concatenate([sources[kind] for kind in used])
            return take(source, offsets[kinds] + positions).reshape(len(slots), -1)

        def of_leaf(leaf: Formula) -> Array:
            if leaf not in sums:
                return gathered[leaf.detail] if gathered else of_slots([int(leaf.detail)])[0]
            factors = np.array(list(sums[leaf].values()))[:, None]
            return jnp.sum(factors * of_slots([int(term.detail) for term in sums[leaf]]), axis=0)

        # XLA takes minutes over the derivative of some hundred slices that are added up one by one.
        template, sums = with_sums_apart(group.template, _MANY)
        single_slots = [name for name in names("symbol", template) if symbol(name) not in sums]
        gathered = {}
        if len(single_slots) >= 2 * _MANY:
            values = jnp.unstack(of_slots(list(map(int, single_slots))))
            gathered = dict(zip(single_slots, values, strict=True))
        return jnp.broadcast_to(evaluate([template], of_leaf)[0], group.rows.shape)
