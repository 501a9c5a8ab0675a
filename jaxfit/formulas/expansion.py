"""Replaces names by their definitions, which may hold further names."""

from collections.abc import Callable

from jaxfit.core.errors import InputError
from jaxfit.formulas.tree import Formula, apply


class CircularDefinition(InputError):
    pass


class Expansion:
    """`define` gives what a leaf stands for, or None if it stays. Each part is expanded only once."""

    def __init__(self, define: Callable[[Formula], Formula | None], where: str) -> None:
        self._define, self._where, self._done = define, where, dict[Formula, Formula]()

    def __call__(self, root: Formula) -> Formula:
        done, waiting = self._done, [root]
        begun: dict[Formula, tuple[Formula, ...]] = {}  # the path from the root, with each one's parts
        while waiting:
            node = waiting.pop()
            if node in done:
                continue
            parts = begun[node] if node in begun else self._parts(node)
            missing = [part for part in parts if part not in done]
            if missing and node in begun:
                raise self._circular(list(begun)[list(begun).index(node) :])
            if missing:
                begun[node] = parts
                waiting += [node, *missing]
                continue
            begun.pop(node, None)
            new = tuple(done[part] for part in parts)
            done[node] = node if new == node.args else apply(node.op, *new) if node.args else new[0]
        return done[root]

    def _parts(self, node: Formula) -> tuple[Formula, ...]:
        definition = None if node.args or node.op == "number" else self._define(node)
        return node.args if definition is None else (definition,)

    def _circular(self, path: list[Formula]) -> CircularDefinition:
        names = [node.detail for node in path if node.op == "symbol"]
        shown = " -> ".join([*names[:12], *["..."] * (len(names) > 12), *names[:1]])
        return CircularDefinition(f"{self._where}: these are defined by each other, in a circle: {shown}")
