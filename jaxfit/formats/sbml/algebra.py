"""Algebraic rules: which variable each determines, and its value where the rule can be solved for it."""

from collections.abc import Sequence

import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.formats.sbml.network import AlgebraicRule, Network
from jaxfit.formulas.calculus import as_line
from jaxfit.formulas.expansion import Expansion
from jaxfit.formulas.tree import Formula, names, substitute, symbol


def without_rules(network: Network) -> Expansion:
    """Spells out the targets of assignment rules, and the rates of reactions."""
    defined = network.assignment_rules | network.kinetic_laws
    return Expansion(lambda leaf: defined.get(leaf.detail), str(network.source))


def matched(network: Network, rules: Sequence[AlgebraicRule]) -> dict[str, AlgebraicRule]:
    """A matching of rules to the variables that nothing else determines."""
    if not rules:
        return {}
    from scipy.optimize import linear_sum_assignment

    taken = {*network.rate_rules, *(participant.species for participant in network.participants)}
    free = {name for name, known in network.quantities.items() if not known.constant} - taken
    expand = without_rules(network)
    candidates = [[name for name in names("symbol", expand(rule.zero)) if name in free] for rule in rules]
    columns = {name: place for place, name in enumerate(dict.fromkeys(n for c in candidates for n in c))}
    impossible = 100.0 * len(rules)
    costs = np.full((len(rules), len(columns) + len(rules)), impossible)
    for row, rule in enumerate(rules):
        named = set(names("symbol", rule.zero))
        for name in candidates[row]:
            # Where there is a choice, a variable that the model gives a value in another way is left alone.
            costs[row, columns[name]] = (
                8 * (name in network.event_targets)
                + 4 * (name not in named)
                + 2 * (name in network.initial_assignments)
                + (network.quantities[name].value is not None)
            )
    found, variables = {}, list(columns)
    for row, column in zip(*linear_sum_assignment(costs), strict=True):
        if costs[row, column] == impossible:
            raise InputError(f"{rules[row].where}: no variable is left for it to determine")
        if variables[column] in network.event_targets:
            raise InputError(f"{rules[row].where}: it determines {variables[column]!r}, which an event sets")
        found[variables[column]] = rules[row]
    return found


def solved(network: Network) -> dict[str, Formula]:
    """The variables that elimination gives in closed form, from rules that are linear in them."""
    expand, found = without_rules(network), dict[str, Formula]()
    left = {name: expand(rule.zero) for name, rule in network.algebraic_rules.items()}
    while True:
        before = len(left)
        for name in list(left):
            line = as_line(left[name], symbol(name))
            if line is None or line[0].equals(0):
                continue
            # In a coupled system, a slope that is no plain number may pass through zero.
            if line[0].op == "number" or left.keys() & names("symbol", left[name]) == {name}:
                found[name] = -line[1] / line[0]
                del left[name]
                left = {other: substitute(zero, {symbol(name): found[name]}) for other, zero in left.items()}
        if len(left) == before:
            return found
