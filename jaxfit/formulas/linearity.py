"""How a formula depends on some of its leaves."""

from collections.abc import Collection
from enum import IntEnum

from jaxfit.formulas.tree import Formula, walk


class Dependence(IntEnum):
    NONE = 0
    PROPORTIONAL = 1  # a sum of those leaves, each times something free of them
    AFFINE = 2  # the same, plus something free of them
    OTHER = 3


def dependence(root: Formula, leaves: Collection[Formula]) -> Dependence:
    found: dict[Formula, Dependence] = {}
    for node in walk(root):
        parts = [found[arg] for arg in node.args]
        if not any(parts):
            found[node] = Dependence.PROPORTIONAL if node in leaves else Dependence.NONE
        elif node.op in ("add", "sub") or (node.op == "if" and not parts[0]):
            found[node] = max(part or Dependence.AFFINE for part in parts[-2:])
        elif node.op == "neg" or (node.op == "mul" and not all(parts)) or (node.op == "div" and not parts[1]):
            found[node] = max(parts)
        else:
            found[node] = Dependence.OTHER
    return found[root]
