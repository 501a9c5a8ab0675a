"""Makes formulas treat times that differ only by rounding as the same time.

Without this, `time >= 0.3` could be false at a time that was meant to be 0.3, and was computed as a sum.
"""

from jaxfit.formulas.calculus import derivative
from jaxfit.formulas.operations import COMPARISONS
from jaxfit.formulas.tree import ONE, TIME, ZERO, Formula, apply, names, rewrite

# The relative error of a time that counts as rounding. A sum of some thousand equal intervals is off by less.
ROUNDING = 2.0**-42


def with_exact_times(root: Formula) -> Formula:
    """Rewrite each comparison and step function of the time, so that it ignores the time's rounding."""
    return rewrite([root], _ignore_rounding)[0]


def _ignore_rounding(node: Formula) -> Formula | None:
    if node.op not in (*COMPARISONS, "floor", "ceil", "sign") or not names("time", node):
        return None
    x = node.args[0]
    if node.op in COMPARISONS:
        return apply(node.op, _snapped(x, node.args[1]), node.args[1])
    nearest_step = ZERO if node.op == "sign" else apply("floor", x + 0.5)
    return apply(node.op, _snapped(x, nearest_step))


def _snapped(x: Formula, threshold: Formula) -> Formula:
    """Return `threshold` where the time's rounding can explain its distance from `x`, and elsewhere `x`."""
    slope = derivative(x - threshold, lambda leaf: ONE if leaf is TIME else ZERO)
    is_near = apply("le", apply("abs", x - threshold), ROUNDING * apply("abs", slope * TIME))
    return apply("if", is_near, threshold, x)
