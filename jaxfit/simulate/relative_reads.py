"""Finds the states that an observable *reads relatively*: they need a small relative error at any size.

That is so where the observable divides by them, or takes their logarithm or root, with nothing added that
stays large. In log(A) it holds for A, in log(A + B) for the two together, and in log(A + 0.1) for none.

The analysis follows an expression from its *leaves*, which are states or variables. For each node it finds
the *groups* of leaves that make the node zero if all their members are. A * B has the groups {A} and {B},
A + B has the one group {A, B}, and A + 0.1 has none.
"""

import itertools
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.lanes.frontend.scalarise import Scalariser
from jaxfit.lanes.ir.graph import Graph, Level, Unsupported
from jaxfit.lanes.ir.memory import Memory

Group = frozenset
NEVER: frozenset[Group] = frozenset()  # the groups of an expression that is never zero
ALWAYS: frozenset[Group] = frozenset({Group()})  # those of the constant 0
_MAX_GROUPS = 16  # of one expression; the smallest are kept
_SUMS = frozenset({"add", "sub", "max"})
_PRODUCTS = frozenset({"mul", "min"})
_POWERS = frozenset({"sqrt", "pow", "general_power"})
_ZERO_AT_ZERO = _POWERS | frozenset("abs asinh convert div expm1 log1p neg tanh".split())


class Vanishing:
    """Finds the groups of formulas, or of nodes of generated code. Both name their operations alike.

    Args:
        of_leaf: Gives the groups of a node without operands.
        ignores_offsets: Whether a term that is never zero may be too small to count in a sum.

    Attributes:
        singular: The groups of leaves at whose zero some expression so far has an infinite slope.
    """

    def __init__(self, of_leaf: Callable[[Any], frozenset[Group]], ignores_offsets: bool = False) -> None:
        self._of_leaf, self._ignores_offsets = of_leaf, ignores_offsets
        self._groups: dict[Any, frozenset[Group]] = {}
        self.singular: set[Group] = set()

    def groups(self, root: Any) -> frozenset[Group]:
        """Return the groups of an expression, and add to `singular`."""
        waiting = [root]
        while waiting:  # without recursion, as a long sum is a deep graph
            node = waiting.pop()
            if unseen := [arg for arg in node.args if arg not in self._groups]:
                waiting += [node, *unseen]
            elif node not in self._groups:
                self._groups[node] = self._of_operation(node) if node.args else self._of_leaf(node)
        return self._groups[root]

    def _of_operation(self, node: Any) -> frozenset[Group]:
        args = [self._groups[arg] for arg in node.args]
        if node.op == "div":
            self.singular |= args[1]
        elif node.op in ("log", "rsqrt") or (node.op in _POWERS and not _has_whole_exponent(node)):
            self.singular |= args[0]
        if node.op in _SUMS:
            return all_of(args) or (args[0] | args[1] if self._ignores_offsets else NEVER)
        if node.op in _PRODUCTS:
            return _smallest(args[0] | args[1])
        if node.op in ("if", "select"):  # a branch that is always zero has no digits to lose
            return _smallest((args[1] | args[2]) - ALWAYS)
        return args[0] if node.op in _ZERO_AT_ZERO else NEVER


def _has_whole_exponent(node: Any) -> bool:
    exponent = node.args[-1]
    return node.op == "pow" and exponent.op == "number" and exponent.detail >= 0 and exponent.detail % 1 == 0


def _smallest(groups: Iterable[Group]) -> frozenset[Group]:
    """Keep the smallest groups, without any that contains another."""
    kept = sorted(groups, key=lambda group: (len(group), sorted(group)))[:_MAX_GROUPS]
    return frozenset(group for group in kept if not any(other < group for other in kept))


def all_of(alternatives: Sequence[frozenset[Group]]) -> frozenset[Group]:
    """The groups at which all of several expressions are zero."""
    joined = ALWAYS
    for groups in alternatives:
        joined = _smallest({left | right for left, right in itertools.product(joined, groups)})
    return joined


def traced_groups(
    function: Callable[..., Array], leaves: Sequence[Hashable], *examples: Any
) -> tuple[list[frozenset[Group]], set[Group]]:
    """Analyse a JAX function whose first argument holds the `leaves`.

    Returns:
        The groups of each element of its result, and those at which any of it has an infinite slope. If the
        function cannot be followed, each leaf is taken to be read relatively.
    """
    closed = jax.make_jaxpr(function)(*examples)
    memory = Memory(Graph())
    args = [memory.loads(memory.allocate(like.size), like, Level.ALWAYS) for like in closed.in_avals]
    try:
        [results] = Scalariser(memory, transparent=True).evaluate(closed, args)
    except Unsupported:
        return [NEVER] * closed.out_avals[0].size, {Group({leaf}) for leaf in leaves}
    leaf_groups = {node: frozenset({Group({leaf})}) for node, leaf in zip(args[0].flat, leaves, strict=True)}
    vanishing = Vanishing(lambda node: leaf_groups.get(node, ALWAYS if node.equals(0) else NEVER))
    return [vanishing.groups(node) for node in results.flat], vanishing.singular


class RelativeReads(NamedTuple):
    """How the observables read the states. A group holds positions in the state, or variables' elements.

    Attributes:
        groups: The groups that are read relatively.
        scaled: Groups whose values, times a factor, make up a whole observable. That factor may be huge,
            and magnify the errors of small states. If None, this may hold for any state.
        is_tame: Whether those factors stay moderate in a search, where fixed parameters keep their values.
    """

    groups: Collection[Group] = ()
    scaled: Collection[Group] | None = None
    is_tame: bool = False

    def mask(self, size: int) -> np.ndarray:
        """The states that are read relatively."""
        return in_any_group(self.groups, size)

    def is_any_lost(self, is_lost: Array, is_zero: Array) -> Array:
        """Whether, in some group, no state has its digits and at least one has lost them."""
        return any_group(self.groups, is_lost, is_lost | is_zero)


def in_any_group(groups: Collection[Group], size: int) -> np.ndarray:
    """For each of `size` states, whether it is in one of the groups."""
    return np.isin(np.arange(size), [position for group in groups for position in group])


def any_group(groups: Collection[Group], any_flags: Array, all_flags: Array) -> Array:
    """Whether in some group one state is flagged in `any_flags`, and all are flagged in `all_flags`."""
    # The groups of one state, which are most, are tested all at once.
    is_single = in_any_group([group for group in groups if len(group) == 1], len(any_flags))
    has_match = jnp.any(any_flags & all_flags & is_single)
    for positions in sorted(sorted(group) for group in groups if len(group) > 1):
        has_match |= any_flags[np.array(positions)].any() & all_flags[np.array(positions)].all()
    return has_match
