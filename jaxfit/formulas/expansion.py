"""Replaces names by their definitions, which may contain further names."""

from collections.abc import Callable

from jaxfit.core.errors import InputError
from jaxfit.formulas.tree import Formula, apply

_MAX_NAMES_SHOWN = 12


class CircularDefinition(InputError):
    """Some names are defined in terms of each other."""


class Expansion:
    """A function that expands formulas. It remembers its results, so each subformula is expanded only once.

    Args:
        define: Returns the definition of a leaf, or None if the leaf stays as it is.
        where: Names the source of the formulas, at the start of an error's message.
    """

    def __init__(self, define: Callable[[Formula], Formula | None], where: str) -> None:
        self._define, self._where = define, where
        self._expanded: dict[Formula, Formula] = {}

    def __call__(self, root: Formula) -> Formula:
        """Return the formula with all definitions put in, or raise `CircularDefinition`."""
        expanded, stack = self._expanded, [root]
        # The nodes that wait for their children, from the root on.
        path: dict[Formula, tuple[Formula, ...]] = {}
        while stack:
            node = stack.pop()
            if node in expanded:
                continue
            children = path[node] if node in path else self._children(node)
            missing = [child for child in children if child not in expanded]
            if missing and node in path:  # it has come up again while its children were being expanded
                raise self._circular(list(path)[list(path).index(node) :])
            if missing:
                path[node] = children
                stack += [node, *missing]
                continue
            path.pop(node, None)
            new_children = tuple(expanded[child] for child in children)
            if new_children == node.args:
                expanded[node] = node
            elif node.args:
                expanded[node] = apply(node.op, *new_children)
            else:
                [expanded[node]] = new_children
        return expanded[root]

    def _children(self, node: Formula) -> tuple[Formula, ...]:
        """Return an operation's arguments, or a leaf's definition if it has one."""
        definition = None if node.args or node.op == "number" else self._define(node)
        return node.args if definition is None else (definition,)

    def _circular(self, cycle: list[Formula]) -> CircularDefinition:
        names = [node.detail for node in cycle if node.op == "symbol"]
        if len(names) > _MAX_NAMES_SHOWN:
            names[_MAX_NAMES_SHOWN:] = ["..."]
        shown = " -> ".join(names + names[:1])
        return CircularDefinition(f"{self._where}: these are defined by each other, in a circle: {shown}")
