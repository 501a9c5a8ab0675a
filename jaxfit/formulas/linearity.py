"""Finds out whether a formula is linear in some of its leaves, and finds the linear sums within it."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from enum import IntEnum

from jaxfit.formulas.tree import Formula, apply, symbol, walk

_SUMS = ("add", "sub")
_Coefficients = dict[Formula, float]  # a linear combination of symbols


class Dependence(IntEnum):
    """How a formula depends on some leaves, from the simplest form to the most general."""

    NONE = 0
    PROPORTIONAL = 1  # a sum of those leaves, each times something that is free of them
    AFFINE = 2  # the same, plus something that is free of them
    OTHER = 3


def dependence(root: Formula, leaves: Collection[Formula]) -> Dependence:
    """Classify how a formula depends on `leaves`, by its form alone."""
    dependences: dict[Formula, Dependence] = {}
    for node in walk(root):
        of_args = [dependences[arg] for arg in node.args]
        is_free = [of_arg == Dependence.NONE for of_arg in of_args]
        if all(is_free):
            dependences[node] = Dependence.PROPORTIONAL if node in leaves else Dependence.NONE
        elif node.op in _SUMS or (node.op == "if" and is_free[0]):
            # The last two arguments are the terms or the branches. One without the leaves is an offset.
            dependences[node] = max(of_arg or Dependence.AFFINE for of_arg in of_args[-2:])
        elif node.op == "neg" or (node.op == "mul" and any(is_free)) or (node.op == "div" and is_free[1]):
            dependences[node] = max(of_args)
        else:
            dependences[node] = Dependence.OTHER
    return dependences[root]


def degree(root: Formula, leaves: Collection[Formula]) -> float:
    """Return the power to which a formula is proportional to a value that all `leaves` share, or else NaN."""
    degrees: dict[Formula, float] = {}
    for node in walk(root):
        of_args = [degrees[arg] for arg in node.args]
        if not any(of_args):
            degrees[node] = float(node in leaves)
        elif node.op in _SUMS or (node.op == "if" and of_args[0] == 0):
            degrees[node] = of_args[-1] if of_args[-1] == of_args[-2] else math.nan
        elif node.op in ("neg", "mul"):
            degrees[node] = sum(of_args)
        else:
            degrees[node] = of_args[0] - of_args[1] if node.op == "div" else math.nan
    return degrees[root]


def with_sums_apart(root: Formula, min_symbols: int) -> tuple[Formula, dict[Formula, _Coefficients]]:
    """Replace each linear combination of at least `min_symbols` symbols by a new symbol.

    Returns:
        The shortened formula, and for each new symbol the coefficients of those that it sums.
    """
    use_counts = Counter(arg for node in walk(root) for arg in node.args)
    # A term that nothing else uses can be merged into the sum around it.
    mergeable = {arg for node in walk(root) if node.op in _SUMS for arg in node.args if use_counts[arg] == 1}
    rebuilt: dict[Formula, Formula] = {}
    sums: dict[Formula, _Coefficients] = {}
    for node in walk(root):
        rebuilt[node] = apply(node.op, *(rebuilt[arg] for arg in node.args)) if node.args else node
        if node.op in _SUMS and node not in mergeable:
            coefficients, other_terms = _split_sum(node, mergeable)
            if len(coefficients) >= min_symbols:
                sum_symbol = symbol(f"sum {len(sums)}")  # with a space, it cannot clash with a user's name
                sums[sum_symbol] = coefficients
                rebuilt[node] = sum((sign * rebuilt[term] for sign, term in other_terms), sum_symbol)
    return rebuilt[root], sums


def _split_sum(total: Formula, mergeable: set[Formula]) -> tuple[_Coefficients, list[tuple[float, Formula]]]:
    """Return the coefficients of the symbols in a sum, and its other terms with their signs."""
    coefficients = defaultdict[Formula, float](float)
    other_terms = []
    stack = [(1.0, total)]
    while stack:
        sign, node = stack.pop()
        if node.op in _SUMS and (node is total or node in mergeable):
            left, right = node.args
            stack += [(sign if node.op == "add" else -sign, right), (sign, left)]
        elif node.op == "symbol":
            coefficients[node] += sign
        elif node.op == "mul" and {arg.op for arg in node.args} == {"number", "symbol"}:
            factor, name = sorted(node.args, key=lambda arg: arg.op == "symbol")
            coefficients[name] += sign * factor.detail
        else:
            other_terms.append((sign, node))
    return coefficients, other_terms
