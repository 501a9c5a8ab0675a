"""Fixes each rounding of a kernel, so that every device and layout computes the same bits.

A fused multiply-add rounds once, where a product and a sum round twice. If LLVM chose which to fuse, the
results would depend on where the code is cut into blocks.
"""

from collections import Counter

from jaxfit.lanes.ir.graph import Node
from jaxfit.lanes.ir.kernel import Kernel


def settle_arithmetic(kernel: Kernel) -> None:
    """Replace functions by their bodies, and fuse products into sums.

    The nodes are changed in place, so no operation may be added to the graph afterwards.
    """
    for node in kernel.memory.graph.nodes.values():  # a body comes before its node, so it is already replaced
        if node.body:
            node.op, node.args, node.detail = node.body.op, node.body.args, node.body.detail
            node.body = None
    use_counts = _count_uses(kernel)
    for node in use_counts:
        if node.op in ("add", "sub") and node.dtype.kind == "f":
            _fuse(node, use_counts)


def _count_uses(kernel: Kernel) -> Counter[Node]:
    """Count the nodes and stores that read each node. Dead nodes are left out."""
    uses, seen, routines = [], set(), set()
    stack = [store.node for assign in kernel.assignments() for store in assign.stores]
    while stack:
        uses.append(node := stack.pop())
        if node not in seen:
            seen.add(node)
            stack += node.args
            if node.op == "call" and node.detail not in routines:
                routines.add(node.detail)
                stack += node.detail.varying_results
    return Counter(uses)


def _fuse(total: Node, use_counts: Counter[Node]) -> None:
    """If one term of a sum is a product, turn the sum into an "fma" of an addend and two factors.

    Its detail says whether the addend is negated, and whether the product is. A product with other uses is
    not fused, as they would see it rounded differently: `x - floor(x)` could come out negative.
    """
    terms = [(total.args[0], False), (total.args[1], total.op == "sub")]
    for (product, negates_product), (addend, negates_addend) in (terms, terms[::-1]):
        if product.op == "neg" and use_counts[product] == 1:
            product, negates_product = product.args[0], not negates_product
        # A product that changes less often than the sum is better computed ahead.
        if product.op == "mul" and use_counts[product] == 1 and product.level == total.level:
            total.op, total.args = "fma", (addend, *product.args)
            total.detail = negates_addend, negates_product
            return
