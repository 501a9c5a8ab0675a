"""Tells a guard, such as `where(x > 0, x**n, 0)`, from a comparison at which a function may jump.

A guard chooses between two branches that meet at its threshold. That is judged from how they are written, on
the assumption that an exponent is positive and that the `K` of `x / (K + x)` is not zero. As this may be
wrong, it only decides how a search gets its derivatives, and how short the first steps are. The programs that
compute derivatives watch guards like all other comparisons.
"""

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from jaxfit.simulate.discontinuities.time_graph import GraphOperation, GraphValue, TimeGraph

_COPIES = frozenset("broadcast_in_dim convert_element_type copy".split())
# These are zero where their first operand is.
_KEEP_ZERO = frozenset("abs cbrt div expm1 integer_pow log1p neg pow sin sqrt square tanh".split())
_MAX_DEPTH = 10  # the number of operations through which a branch is followed back


def are_guards(graph: TimeGraph, comparisons: Collection[GraphOperation]) -> bool:
    """Whether the graph's results are continuous at all of those comparisons."""
    forms, candidates = _Forms(), set(comparisons)
    comparison_by_form: dict[int, GraphOperation] = {}
    jumps_at: dict[GraphValue, set[int]] = {}  # the forms of the comparisons at which each value may jump
    for operation in graph.needed_for(graph.results):
        forms.add(operation)
        jumps = set().union(*(jumps_at.get(value, ()) for value in operation.inputs))
        if operation in candidates:
            comparison_by_form[forms[operation.outputs[0]]] = operation
            jumps.add(forms[operation.outputs[0]])
        elif operation.name == "select_n":
            choice, *branches = operation.inputs
            comparison = comparison_by_form.get(forms[choice])
            if comparison and _branches_meet(forms, comparison, branches):
                jumps.discard(forms[choice])
        jumps_at |= dict.fromkeys(operation.outputs, jumps)
    return not any(jumps_at.get(result) for result in graph.results)


class _Forms(dict[GraphValue, int]):
    """The *form* of each value: a number that is shared by all values that are computed in the same way."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self.zero = self._number(0.0)

    def _number(self, form: Hashable) -> int:
        return self._numbers.setdefault(form, len(self._numbers))

    def __missing__(self, value: GraphValue) -> int:
        is_number = value.constant is not None and np.ndim(value.constant) == 0
        return self._number(float(value.constant) if is_number else value)

    def add(self, operation: GraphOperation) -> None:
        operands = tuple(self[value] for value in operation.inputs)
        for position, value in enumerate(operation.outputs):
            form = operation.name, str(operation.equation.params), operands, position
            self[value] = operands[0] if operation.name in _COPIES else self._number(form)


def _branches_meet(forms: _Forms, comparison: GraphOperation, branches: list[GraphValue]) -> bool:
    """Whether the branches are the comparison's two sides, as in a maximum, or vanish where it changes."""
    if comparison.name == "floor":
        return False
    operands = {forms[value] for value in comparison.inputs}

    def vanishes(value: GraphValue, outcome: int, depth: int = 0) -> bool:
        """Whether the value tends to zero at the threshold, from the side that has this outcome."""
        if forms[value] == forms.zero or {forms[value], forms.zero} == operands:
            return True
        if value.operation is None or depth > _MAX_DEPTH:
            return False
        name, inputs = value.operation.name, value.operation.inputs
        zeros = (vanishes(operand, outcome, depth + 1) for operand in inputs)
        if name == "select_n" and forms[inputs[0]] == forms[comparison.outputs[0]]:
            return vanishes(inputs[1 + outcome], outcome, depth + 1)
        if name == "sub" and {forms[operand] for operand in inputs} == operands:
            return True
        if name == "exp":  # a power that is written as `exp(n * log(x))`
            bases = (base for factor in _operands(inputs[0], "mul") for base in _operands(factor, "log"))
            return any(vanishes(base, outcome, depth + 1) for base in bases)
        if name in _KEEP_ZERO or name in _COPIES:  # but 0 / 0 and a negative power do not vanish
            return next(zeros) and not any(zeros) and value.operation.equation.params.get("y", 1) > 0
        if name == "mul":
            return any(zeros)
        return name in ("add", "sub", "max", "min") and all(zeros)

    is_extreme = {forms[branch] for branch in branches} == operands
    return is_extreme or all(vanishes(branch, outcome) for outcome, branch in enumerate(branches))


def _operands(value: GraphValue, name: str) -> Sequence[GraphValue]:
    """The operands of the operation that gives `value`, if it has that name."""
    return value.operation.inputs if value.operation and value.operation.name == name else ()
