"""Derivatives of formulas, and their form as a straight line."""

from collections.abc import Callable

from jaxfit.formulas.operations import TRUTHS
from jaxfit.formulas.tree import NAN, ONE, ZERO, Formula, apply, walk

# Of the argument and the value.
_SLOPES: dict[str, Callable[[Formula, Formula], Formula]] = {
    **dict.fromkeys(("sign", "floor", "ceil"), lambda x, f: ZERO),
    "neg": lambda x, f: -ONE,
    "abs": lambda x, f: apply("lt", 0, x) - apply("lt", x, 0),
    "sqrt": lambda x, f: 0.5 / f,
    "exp": lambda x, f: f,
    "log": lambda x, f: 1 / x,
    "sin": lambda x, f: apply("cos", x),
    "cos": lambda x, f: -apply("sin", x),
    "tan": lambda x, f: 1 + f * f,
    "sinh": lambda x, f: apply("cosh", x),
    "cosh": lambda x, f: apply("sinh", x),
    "tanh": lambda x, f: 1 - f * f,
    "asin": lambda x, f: 1 / apply("sqrt", 1 - x * x),
    "acos": lambda x, f: -1 / apply("sqrt", 1 - x * x),
    "atan": lambda x, f: 1 / (1 + x * x),
    "asinh": lambda x, f: 1 / apply("sqrt", x * x + 1),
    "acosh": lambda x, f: 1 / apply("sqrt", x * x - 1),
    "atanh": lambda x, f: 1 / (1 - x * x),
    "factorial": lambda x, f: NAN,  # SBML defines it for whole numbers alone
}


def product(a: Formula, b: Formula) -> Formula:
    """Zero if a factor is, whatever the other."""
    return ZERO if a.equals(0) or b.equals(0) else a * b


def truncated(x: Formula) -> Formula:
    return apply("if", apply("lt", x, 0), apply("ceil", x), apply("floor", x))


def derivative(root: Formula, of_leaf: Callable[[Formula], Formula]) -> Formula:
    """`of_leaf` gives the derivative of each leaf that is no number."""
    found: dict[Formula, Formula] = {}
    for node in walk(root):
        slopes = [found[arg] for arg in node.args]
        if not node.args and node.op != "number":
            found[node] = of_leaf(node)
        elif node.op in TRUTHS or all(slope.equals(0) for slope in slopes):
            found[node] = ZERO
        else:
            found[node] = _chained(node, slopes)
    return found[root]


def _chained(node: Formula, slopes: list[Formula]) -> Formula:
    op, a = node.op, node.args[0]
    if op in _SLOPES:
        return product(_SLOPES[op](a, node), slopes[0])
    if op == "if":
        return apply("if", a, *slopes[1:])
    b, (da, db) = node.args[1], slopes
    if op in ("add", "sub"):
        return apply(op, da, db)
    if op == "mul":
        return product(da, b) + product(a, db)
    if op == "div":
        return (da - product(node, db)) / b
    if op == "pow":
        return product(b * apply("pow", a, b - 1), da) + product(node * apply("log", a), db)
    if op == "rem":
        return da - product(truncated(a / b), db)
    return apply("if", apply("le", a, b), *((da, db) if op == "min" else (db, da)))


def as_line(root: Formula, x: Formula) -> tuple[Formula, Formula] | None:
    """The slope and offset, free of the leaf `x`, that make `root` slope * x + offset; if there are such."""
    lines = {x: (ONE, ZERO)}
    for node in walk(root):
        if not any(arg in lines for arg in node.args):
            continue
        parts = [lines.get(arg, (ZERO, arg)) for arg in node.args]
        if node.op in ("add", "sub", "neg"):
            slope, offset = (apply(node.op, *same) for same in zip(*parts, strict=True))
        elif node.op in ("mul", "div") and node.args[1] not in lines:
            slope, offset = (p if p.equals(0) else apply(node.op, p, node.args[1]) for p in parts[0])
        elif node.op == "mul" and node.args[0] not in lines:
            slope, offset = (product(node.args[0], part) for part in parts[1])
        else:
            return None
        lines[node] = slope, offset
    return lines.get(root, (ZERO, root))
