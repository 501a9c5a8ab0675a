"""Finds loops in scalar code, which has lost the loops of the arrays that it was made from.

A loop stands for several stores whose expressions have the same form, and differ only in what they read
and where they write. `LoopRoller` looks for them to keep code short. `LoopSharer` looks for them to give
the threads of a warp work that they can share.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

from jaxfit.lanes.ir.graph import Level, Node
from jaxfit.lanes.ir.memory import WORKSPACE, Location, Memory, Store

_MIN_ROLLED_ITERATIONS = 8
_MAX_ROLLED_BODY = 600  # nodes
# A smaller loop is not worth a barrier and a trip through memory. The terms are those of all iterations.
_MIN_SHARED_ITERATIONS, _MIN_SHARED_TERMS = 4, 32

_Counterparts = dict[Node, Node]  # for each node of a loop's first iteration, the node of a later one


class LoopInput(NamedTuple):
    """A value that a loop reads and does not compute."""

    nodes: list[Node]  # one for each iteration

    @property
    def is_invariant(self) -> bool:
        return len(set(self.nodes)) == 1


class LoopOperation(NamedTuple):
    """A value that each iteration computes."""

    node: Node  # as in the first iteration
    operands: tuple[int, ...]  # the positions of earlier terms


class StoreLoop(NamedTuple):
    """Stores, and the expression that they have in common."""

    stores: list[Store]  # one for each iteration
    terms: list[LoopInput | LoopOperation]  # in the order of evaluation; the last is what is stored

    @property
    def inputs(self) -> list[LoopInput]:
        return [term for term in self.terms if isinstance(term, LoopInput)]

    @property
    def input_nodes(self) -> list[Node]:
        return [node for term in self.inputs for node in term.nodes]


class _LoopPattern(NamedTuple):
    """The nodes of a loop's first iteration, and what becomes of them in the later ones."""

    nodes: set[Node]
    invariants: list[Node]
    strided: list[tuple[Node, Location, int]]  # the leaves that advance through memory, with their steps
    hoisted: list[Node]  # the other leaves that change, which must be laid out in a row beforehand


class LoopRoller(NamedTuple):
    """Rolls stores to consecutive slots into a loop.

    A processor runs a short loop several times as fast as the same instructions written out, which it has
    to fetch anew each time. The loop also compiles sooner.

    Attributes:
        is_leaf: Says whether a node is read from memory or is a constant.
        location_of: Gives the slot in which a node already lies, if any.
        computed: The nodes that have been computed, which a loop should not compute again.
        can_hoist: Whether values that are fixed for a job can be laid out in a row for a loop to read.
    """

    is_leaf: Callable[[Node], bool]
    location_of: Callable[[Node], Location | None]
    computed: Container[Node]
    can_hoist: bool

    def find(self, stores: Sequence[Store], first: int) -> StoreLoop | None:
        """Return the longest loop that begins with `stores[first]`, if it is long enough."""
        if len(stores) - first < _MIN_ROLLED_ITERATIONS:
            return None
        head = stores[first]
        later_iterations: list[_Counterparts] = []
        for iteration in range(1, len(stores) - first):
            store = stores[first + iteration]
            if store.location != head.location.shifted(iteration) or store.masked != head.masked:
                break
            pairs = self._match(head.node, store.node)
            if pairs is None:
                break
            if iteration == 1:
                pattern = self._pattern(pairs)
                if pattern.hoisted and not self.can_hoist:
                    return None
            if not self._continues(pairs, pattern, iteration):
                break
            later_iterations.append(pairs)
        count = len(later_iterations) + 1
        if count < _MIN_ROLLED_ITERATIONS:
            return None
        return StoreLoop(list(stores[first : first + count]), self._terms(head.node, later_iterations))

    def _terms(self, root: Node, later_iterations: list[_Counterparts]) -> list[LoopInput | LoopOperation]:
        """Return the terms of the loop whose first iteration stores `root`."""
        terms: list[LoopInput | LoopOperation] = []
        positions: dict[Node, int] = {}

        def add_term(node: Node) -> int:
            if node not in positions:
                if later_iterations[0][node] is node or self.is_leaf(node):
                    terms.append(LoopInput([node, *(pairs[node] for pairs in later_iterations)]))
                else:
                    terms.append(LoopOperation(node, tuple(map(add_term, node.args))))
                positions[node] = len(terms) - 1
            return positions[node]

        add_term(root)
        return terms

    def _match(self, root: Node, other_root: Node) -> _Counterparts | None:
        """Pair each node of one expression with that of another. Return None if the two differ in form."""
        pairs: _Counterparts = {}
        stack, is_leaf, computed = [(root, other_root)], self.is_leaf, self.computed
        while stack:
            node, other = stack.pop()
            if node in pairs:
                if pairs[node] is not other:
                    return None
                continue
            pairs[node] = other
            if node is other:
                continue
            ends_here = is_leaf(node)
            if node.dtype != other.dtype or ends_here != is_leaf(other):
                return None
            if not ends_here:
                if node.op != other.op or node.detail != other.detail:
                    return None
                if node in computed or other in computed or len(pairs) > _MAX_ROLLED_BODY:
                    return None
                stack += zip(node.args, other.args)  # noqa: B905  (one op has one number of arguments)
        return pairs

    def _pattern(self, second: _Counterparts) -> _LoopPattern:
        """See from the second iteration which leaves change, and by how many slots each advances."""
        pattern = _LoopPattern(set(second), [], [], [])
        for node, other in second.items():
            if other is node:
                pattern.invariants.append(node)
            elif self.is_leaf(node):
                here, there = self.location_of(node), self.location_of(other)
                if here and there and here.base == there.base and here != there:
                    pattern.strided.append((node, here, there.slot - here.slot))
                else:
                    pattern.hoisted.append(node)
        return pattern

    def _continues(self, pairs: _Counterparts, pattern: _LoopPattern, iteration: int) -> bool:
        """Say whether an iteration keeps to the pattern that the second one has set."""
        if pairs.keys() != pattern.nodes:
            return False
        for node, (base, slot), stride in pattern.strided:
            if self.location_of(pairs[node]) != (base, slot + iteration * stride):
                return False
        if any(pairs[node] is not node for node in pattern.invariants):
            return False
        return all(max(node.level, pairs[node].level) <= Level.JOB for node in pattern.hoisted)


class _TermForm(NamedTuple):
    """What a term must have in common in all iterations."""

    dtype: object
    op: str | None  # None for an input
    detail: object  # of an input, the pointer through which it is read
    operands: tuple[int, ...] = ()


class _ExpressionTree(NamedTuple):
    root: Node
    store: Store | None  # None where only other trees read the root
    form: tuple[_TermForm, ...]  # its terms, without what may differ between iterations
    nodes: list[Node]  # the node of each term
    depth: int  # the length of the longest chain of trees that it needs


class LoopSharer(NamedTuple):
    """Finds values that have one form and do not need each other, so that threads can compute one each.

    The graph is cut into trees, at each node that is stored or that more than one tree reads. Trees of one
    form and one depth make a loop, wherever their leaves lie. So the cells of a tissue are shared out, and
    so are the reactions of one type in a network, and the rows that an elimination changes at once.

    Attributes:
        is_available: Says whether a node needs no computing.
        memory: Provides the slots through which one loop passes values to the next.
        can_hoist: Whether constants can be put into memory, so that they may differ between iterations.
    """

    is_available: Callable[[Node], bool]
    memory: Memory
    can_hoist: bool

    def split(self, stores: Sequence[Store]) -> tuple[list[StoreLoop], list[Store]]:
        """Return the loops, each after those that it needs, and the stores that are in no loop.

        None of the `stores` may overwrite a slot that one of them reads.
        """
        groups = defaultdict[tuple, list[_ExpressionTree]](list)
        for tree in self._trees(stores):
            base = tree.store.location.base if tree.store else WORKSPACE
            groups[tree.depth, base, tree.form].append(tree)
        loops, in_loops = [], set[Store | None]()
        for trees in sorted(groups.values(), key=lambda trees: trees[0].depth):
            if len(trees) >= _MIN_SHARED_ITERATIONS and len(trees) * len(trees[0].form) >= _MIN_SHARED_TERMS:
                loops.append(self._loop(trees))
                in_loops.update(tree.store for tree in trees)
        return loops, [store for store in stores if store not in in_loops]

    def _roots(self, stores: Sequence[Store]) -> list[Node]:
        """Return the nodes at which the graph is cut, each after those that it needs."""
        stored = {store.node for store in stores if not self.is_available(store.node)}
        needed, stack = set(stored), list(stored)
        while stack:
            for arg in stack.pop().args:
                if arg not in needed and not self.is_available(arg):
                    needed.add(arg)
                    stack.append(arg)
        root_of = {node: node for node in stored}
        ordered = sorted(needed, key=lambda node: node.number)
        for node in reversed(ordered):
            for arg in node.args:
                # A node joins the tree of its first reader, and becomes a root if another tree reads it.
                if arg in needed and root_of.setdefault(arg, root_of[node]) is not root_of[node]:
                    root_of[arg] = arg
        return [node for node in ordered if root_of[node] is node]

    def _trees(self, stores: Sequence[Store]) -> list[_ExpressionTree]:
        first_stores = {store.node: store for store in reversed(stores)}
        trees: dict[Node, _ExpressionTree] = {}
        for root in self._roots(stores):
            trees[root] = self._tree(root, first_stores.get(root), trees)
        # All other stores only copy a value.
        copies = [store for store in stores if store.node not in trees or trees[store.node].store != store]
        return [*trees.values(), *(self._tree(store.node, store, trees) for store in copies)]

    def _tree(self, root: Node, store: Store | None, earlier: dict[Node, _ExpressionTree]) -> _ExpressionTree:
        """Describe the expression from `root` down to available nodes and the roots of `earlier` trees."""
        form: list[_TermForm] = []
        nodes: list[Node] = []
        positions: dict[Node, int] = {}
        depth = 0

        def is_leaf(node: Node) -> bool:
            return node in earlier or self.is_available(node)

        def add_term(node: Node) -> int:
            """A leaf is added anew for each reader, so that forms do not differ in which leaves are equal."""
            nonlocal depth
            if is_leaf(node):
                if node in earlier:
                    depth = max(depth, earlier[node].depth + 1)
                form.append(_TermForm(node.dtype, None, self._pointer_of(node, earlier)))
            elif node in positions:
                return positions[node]
            else:
                form.append(_TermForm(node.dtype, node.op, node.detail, tuple(map(add_term, node.args))))
                positions[node] = len(nodes)
            nodes.append(node)
            return len(nodes) - 1

        stack = [root]  # chains can be too long for recursion
        while stack:
            args = () if is_leaf(stack[-1]) else stack[-1].args
            missing = [arg for arg in args if not is_leaf(arg) and arg not in positions]
            if missing:
                stack.extend(reversed(missing))
            else:
                add_term(stack.pop())
        return _ExpressionTree(root, store, tuple(form), nodes, depth)

    def _pointer_of(self, leaf: Node, earlier: dict[Node, _ExpressionTree]) -> object:
        """Return the pointer through which a leaf is read, or the leaf itself if it must stay a literal."""
        if leaf.is_constant and not self.can_hoist:
            return leaf
        store = earlier[leaf].store if leaf in earlier else None
        location = store.location if store else self.memory.location_of(leaf)
        return location.base if location else WORKSPACE

    def _loop(self, trees: list[_ExpressionTree]) -> StoreLoop:
        terms: list[LoopInput | LoopOperation] = []
        for position, form in enumerate(trees[0].form):
            nodes = [tree.nodes[position] for tree in trees]
            terms.append(LoopOperation(nodes[0], form.operands) if form.op else LoopInput(nodes))
        return StoreLoop([tree.store or Store(self.memory.allocate(), tree.root) for tree in trees], terms)
