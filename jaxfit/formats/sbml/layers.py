"""Computes the rates of a large network with a few operations on vectors, in place of thousands on scalars.

JAX takes its time over each operation, and does so again for each derivative. A *layer* is all operations of
one type at one depth of the formulas' graph. Generated code takes the layers apart again, so it is the same.

Only arithmetic from which nothing else is computed is put into layers. Any other function, and whatever
depends on the time, stays scalar with all that it reads. That is because the searches for switches, for
pulses and for roots of negative states judge an array as a whole.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.formulas.evaluate import evaluate, whole_exponent
from jaxfit.formulas.operations import OPERATIONS
from jaxfit.formulas.tree import TIME, Formula, walk
from jaxfit.lanes.sums import SumTable

_SUMS = ("add", "sub", "neg")
_Terms = list[tuple[int, Formula]]  # each with its sign


class _Kind(NamedTuple):
    """What the values in one vector have in common, so that each is differentiated as it would be alone."""

    reads_state: bool
    may_overflow: bool  # whether a function or a division goes into it; see `core.safe_derivatives`


class Layers:
    """The formulas, arranged in layers.

    Attributes:
        size: The number of operations that are in layers.
    """

    def __init__(self, formulas: Sequence[Formula], states: Sequence[Formula]) -> None:
        self._formulas, self._states = formulas, states
        nodes = list(walk(*formulas))
        scalars = {TIME}
        for node in nodes:
            if not scalars.isdisjoint(node.args):
                scalars.add(node)
        for node in reversed(nodes):
            if node in scalars or not _is_arithmetic(node):
                scalars.update((node, *node.args))
        self._layered = [node for node in nodes if node not in scalars]
        self._nodes, self.size = nodes, len(self._layered)

    def evaluate(self, y: Array, leaf: Callable[[Formula], Any]) -> Array:
        """Return the formulas' values as one vector. `leaf` is as for `formulas.evaluate`."""
        operands, kinds = self._operands(), self._kinds()
        vectors = _Vectors()
        vectors.add(self._states, y)
        read = [*(node for terms in operands.values() for _, node in terms), *self._formulas]
        inputs = [node for node in dict.fromkeys(read) if node not in operands and node not in vectors.places]
        numbers = [node for node in inputs if node.op == "number"]
        vectors.add(numbers, np.array([node.detail for node in numbers], y.dtype))
        computed = [node for node in inputs if node.op != "number"]
        values = dict(zip(computed, evaluate(computed, leaf), strict=True))
        for kind in dict.fromkeys(map(kinds.get, computed)):
            nodes = [node for node in computed if kinds[node] == kind]
            vectors.add(nodes, jnp.stack([values[node] for node in nodes]))

        depths, layers = dict[Formula, int](), defaultdict[tuple, list[Formula]](list)
        for node, terms in operands.items():
            depths[node] = 1 + max(depths.get(operand, 0) for _, operand in terms)
            signature = ("sum", kinds[node]) if node.op in _SUMS else (node.op, *map(kinds.get, node.args))
            layers[depths[node], whole_exponent(node), *signature].append(node)
        for (_, exponent, op, *_), nodes in sorted(layers.items(), key=lambda layer: layer[0][0]):
            if op == "sum":
                vectors.add(nodes, vectors.sums([operands[node] for node in nodes]))
            elif exponent is not None:
                vectors.add(
                    nodes, lax.integer_pow(vectors.picked([node.args[0] for node in nodes]), exponent)
                )
            else:
                args = zip(*(node.args for node in nodes), strict=True)
                vectors.add(nodes, OPERATIONS[op].trace(*map(vectors.picked, args)))
        return vectors.picked(self._formulas)

    def _operands(self) -> dict[Formula, _Terms]:
        """Return what each operation in a layer reads. A chain of additions is one operation."""
        use_counts = Counter([*self._formulas, *(arg for node in self._nodes for arg in node.args)])
        operands: dict[Formula, _Terms] = {}
        for node in self._layered:
            first, last = node.args[0], node.args[-1]
            if node.op in ("add", "sub"):
                is_chained = first.op in _SUMS and first in operands and use_counts[first] == 1
                operands[node] = operands.pop(first) if is_chained else [(1, first)]
                operands[node].append((1 if node.op == "add" else -1, last))
            else:
                operands[node] = [(-1 if node.op == "neg" else 1, arg) for arg in node.args]
        return operands

    def _kinds(self) -> dict[Formula, _Kind]:
        kinds, states = dict[Formula, _Kind](), set(self._states)
        for node in self._nodes:
            is_tame = not node.args or node.op in (*_SUMS, "mul") or (whole_exponent(node) or 0) > 0
            reads_state, may_overflow = node in states, not is_tame
            for arg in node.args:
                reads_state |= kinds[arg].reads_state
                may_overflow |= kinds[arg].may_overflow
            kinds[node] = _Kind(reads_state, may_overflow)
        return kinds


class _Vectors:
    """The vectors that have been computed, and in `places` the vector and the position of each formula."""

    def __init__(self) -> None:
        self.places: dict[Formula, tuple[int, int]] = {}
        self._vectors: list[Any] = []

    def add(self, nodes: Sequence[Formula], vector: Any) -> None:
        self.places.update((node, (len(self._vectors), position)) for position, node in enumerate(nodes))
        self._vectors.append(vector)

    def picked(self, nodes: Sequence[Formula]) -> Array:
        return self.sums([[(1, node)] for node in nodes])

    def sums(self, rows: Sequence[_Terms]) -> Array:
        """Return the sum of each row's terms."""
        terms = [(row, *self.places[node], sign) for row, line in enumerate(rows) for sign, node in line]
        starts, length = {}, 0
        for number in sorted({number for _, number, _, _ in terms}):
            starts[number], length = length, length + len(self._vectors[number])
        entries = [(row, starts[number] + position, sign) for row, number, position, sign in terms]
        joined = lax.concatenate([self._vectors[number] for number in starts], 0)
        return SumTable(entries, (len(rows), length))(joined)


def _is_arithmetic(node: Formula) -> bool:
    return node.op in (*_SUMS, "mul", "div") or whole_exponent(node) is not None
