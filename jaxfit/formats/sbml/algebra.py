"""Algebraic rules: which variable each determines, and its value where the rule can be solved for it."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.formats.sbml.network import AlgebraicRule, Network
from jaxfit.formulas.calculus import as_line
from jaxfit.formulas.expansion import Expansion
from jaxfit.formulas.tree import ZERO, Formula, names, substitute, symbol


def without_rules(network: Network) -> Expansion:
    """Return a function that spells out the targets of assignment rules, and the rates of reactions."""
    defined = network.assignment_rules | network.kinetic_laws
    return Expansion(lambda leaf: defined.get(leaf.detail), str(network.source))


def matched(network: Network, rules: Sequence[AlgebraicRule]) -> dict[str, AlgebraicRule]:
    """Choose the variable that each rule determines, among those that nothing else does."""
    if not rules:
        return {}
    from scipy.optimize import linear_sum_assignment

    determined = {*network.rate_rules, *(participant.species for participant in network.participants)}
    free = {name for name, quantity in network.quantities.items() if not quantity.constant} - determined
    expand = without_rules(network)
    candidates = [[name for name in names("symbol", expand(rule.zero)) if name in free] for rule in rules]
    variables = list(dict.fromkeys(itertools.chain(*candidates)))
    columns = {name: column for column, name in enumerate(variables)}
    # Each rule has a spare column at a prohibitive cost, so that a matching always exists.
    impossible = 100.0 * len(rules)
    costs = np.full((len(rules), len(columns) + len(rules)), impossible)
    for row, rule in enumerate(rules):
        named = set(names("symbol", rule.zero))
        for name in candidates[row]:
            # Where there is a choice, prefer a variable that the rule names and that gets no value otherwise.
            # Each weight exceeds the sum of those below it, so the reasons count in this order.
            costs[row, columns[name]] = (
                8 * (name in network.event_targets)
                + 4 * (name not in named)
                + 2 * (name in network.initial_assignments)
                + (network.quantities[name].value is not None)
            )
    matching = {}
    for row, column in zip(*linear_sum_assignment(costs), strict=True):
        if costs[row, column] == impossible:
            raise InputError(f"{rules[row].where}: no variable is left for it to determine")
        if variables[column] in network.event_targets:
            raise InputError(f"{rules[row].where}: it determines {variables[column]!r}, which an event sets")
        matching[variables[column]] = rules[row]
    return matching


def solved(network: Network) -> dict[str, Formula]:
    """Return the variables that elimination gives in closed form, from rules that are linear in them."""
    expand, solutions = without_rules(network), dict[str, Formula]()
    unsolved = {name: expand(rule.zero) for name, rule in network.algebraic_rules.items()}
    while True:
        unsolved_count = len(unsolved)
        for name in list(unsolved):
            slope, offset = as_line(unsolved[name], symbol(name)) or (ZERO, ZERO)
            if slope.equals(0):
                continue
            # In a coupled system, a slope that is no plain number may pass through zero.
            if slope.op == "number" or unsolved.keys() & names("symbol", unsolved[name]) == {name}:
                solutions[name] = -offset / slope
                del unsolved[name]
                solution = {symbol(name): solutions[name]}
                unsolved = {other: substitute(zero, solution) for other, zero in unsolved.items()}
        if len(unsolved) == unsolved_count:
            return solutions
