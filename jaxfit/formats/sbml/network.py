"""What an SBML file states, as formulas. A symbol in them is an id, or an id's rate: `A'`."""

import functools
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from jaxfit.formulas.calculus import derivative
from jaxfit.formulas.tree import ONE, TIME, ZERO, Formula, symbol

PRIME = "'"


def rate_of(formula: Formula) -> Formula:
    def of_leaf(leaf: Formula) -> Formula:
        return symbol(leaf.detail + PRIME) if leaf.op == "symbol" else ONE if leaf is TIME else ZERO

    return derivative(formula, of_leaf)


class Quantity(NamedTuple):
    kind: str  # species, compartment, parameter, local parameter, species reference or reaction
    value: float | None  # as declared
    constant: bool
    where: str


class Species(NamedTuple):
    compartment: str
    declares_amount: bool  # or else a concentration
    only_substance: bool
    boundary: bool
    conversion: Formula


class Participant(NamedTuple):
    species: str
    stoichiometry: Formula  # negative for a reactant
    reaction: str


class Rule(NamedTuple):
    """An algebraic one."""

    zero: Formula
    where: str


class NetworkEvent(NamedTuple):
    trigger: Formula
    initially_true: bool
    persistent: bool
    delay: Formula | None
    priority: Formula | None
    early_values: bool  # whether the assignments are computed when the event is triggered
    assignments: dict[str, Formula]


@dataclass(eq=False, repr=False)
class Network:
    """A local parameter has the name `reaction.parameter`."""

    source: Path
    text: str
    quantities: dict[str, Quantity] = field(default_factory=dict)
    species_details: dict[str, Species] = field(default_factory=dict)
    initial_assignments: dict[str, Formula] = field(default_factory=dict)
    assignment_rules: dict[str, Formula] = field(default_factory=dict)
    rate_rules: dict[str, Formula] = field(default_factory=dict)
    algebraic_rules: dict[str, Rule] = field(default_factory=dict)  # by the id that each determines
    kinetic_laws: dict[str, Formula] = field(default_factory=dict)
    participants: list[Participant] = field(default_factory=list)  # those that their reaction changes
    events: list[NetworkEvent] = field(default_factory=list)

    @functools.cached_property
    def ids(self) -> tuple[str, ...]:
        return tuple(name for name, known in self.quantities.items() if known.kind != "local parameter")

    @functools.cached_property
    def species(self) -> tuple[str, ...]:
        return tuple(self.species_details)

    @functools.cached_property
    def event_targets(self) -> frozenset[str]:
        return frozenset(name for event in self.events for name in event.assignments)

    @functools.cached_property
    def pointlike(self) -> frozenset[str]:
        """The compartments that have no size. In them, a concentration is an amount."""
        given = {*self.initial_assignments, *self.assignment_rules, *self.algebraic_rules}
        return frozenset(
            name
            for name, known in self.quantities.items()
            if known.kind == "compartment" and known.value is None and name not in given
        )

    @functools.cached_property
    def settable(self) -> tuple[str, ...]:
        determined = {*self.kinetic_laws, *self.assignment_rules, *self.algebraic_rules}
        return tuple(name for name in self.quantities if name not in determined)

    @functools.cached_property
    def constants(self) -> dict[str, float]:
        """Global parameters and compartments that nothing in the model sets. NaN if there is no value."""
        assigned = {*self.initial_assignments, *self.rate_rules, *self.event_targets}
        return {
            name: math.nan if known.value is None else known.value
            for name in self.settable
            if (known := self.quantities[name]).kind in ("parameter", "compartment") and name not in assigned
        }
