"""How a formula depends on some of its leaves."""

from collections import Counter, defaultdict
from collections.abc import Collection
from enum import IntEnum

from jaxfit.formulas.tree import Formula, apply, chain, symbol, walk

_SUMS = ("add", "sub")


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


def with_sums_apart(root: Formula, least: int) -> tuple[Formula, dict[Formula, dict[Formula, float]]]:
    """A new symbol stands for each sum of at least so many symbols; with it go their factors."""
    readers = Counter(arg for node in walk(root) for arg in node.args)
    inner = {arg for node in walk(root) if node.op in _SUMS for arg in node.args if readers[arg] == 1}
    new, sums = dict[Formula, Formula](), dict[Formula, dict[Formula, float]]()
    for node in walk(root):
        new[node] = apply(node.op, *map(new.__getitem__, node.args)) if node.args else node
        if node.op in _SUMS and node not in inner:
            factors, others = _terms(node, inner)
            if len(factors) >= least:
                sums[name := symbol(f"sum {len(sums)}")] = factors
                new[node] = chain("add", [name, *(sign * new[term] for sign, term in others)])
    return new[root], sums


def _terms(total: Formula, inner: set[Formula]) -> tuple[dict[Formula, float], list[tuple[float, Formula]]]:
    """The symbols with their factors, and the other terms with their signs."""
    factors, others, waiting = defaultdict[Formula, float](float), [], [(1.0, total)]
    while waiting:
        sign, node = waiting.pop()
        parts = sorted(node.args, key=lambda arg: arg.op)
        if node.op in _SUMS and (node is total or node in inner):
            waiting += [(sign if node.op == "add" else -sign, node.args[1]), (sign, node.args[0])]
        elif node.op == "symbol":
            factors[node] += sign
        elif node.op == "mul" and [part.op for part in parts] == ["number", "symbol"]:
            factors[parts[1]] += sign * parts[0].detail
        else:
            others.append((sign, node))
    return factors, others
