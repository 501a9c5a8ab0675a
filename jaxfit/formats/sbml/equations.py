"""The states of a network, and every id in terms of them.

A species is held as what its symbol means, unless that is a concentration in a compartment that changes:
then its amount is held, since that is what reactions change and all else keeps.
"""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from jaxfit.core.errors import InputError, unknown
from jaxfit.formats.sbml.algebra import without_rules
from jaxfit.formats.sbml.network import PRIME, Network, rate_of
from jaxfit.formulas.expansion import Expansion
from jaxfit.formulas.tree import ONE, TIME, ZERO, Formula, apply, names, number, substitute, symbol, walk

UNCHANGED = symbol("<own>")

_AMOUNT = "amount of "


class Overrides(NamedTuple):
    """What a job sets. In each formula, `UNCHANGED` is the value that the target would have otherwise.

    Attributes:
        initial: Replaces initial values, before the initial assignments of others are computed.
        resumed: Assignments to the state that a job inherits from a pre-equilibration.
        changes: Times, each with assignments. From 1e300 on, a time never comes.
        start: The job's first time.
        t0: The earliest of those.
    """

    initial: Mapping[str, Formula] = MappingProxyType({})
    resumed: Mapping[str, Formula] = MappingProxyType({})
    changes: Sequence[tuple[Formula, Mapping[str, Formula]]] = ()
    start: Formula = ZERO
    t0: float = 0.0


def _state_name(name: str) -> str:
    return "time " if name == "time" else name  # a model keeps `time` for the column of that name


class Equations:
    """`solutions` are those of algebraic rules. `resolved` leaves only states, arguments and the time."""

    def __init__(self, network: Network, overrides: Overrides, solutions: Mapping[str, Formula]) -> None:
        self.network, self.overrides, source = network, overrides, str(network.source)
        self._defined = {**network.assignment_rules, **network.kinetic_laws, **solutions}
        self._rules = {name: rule for name, rule in network.algebraic_rules.items() if name not in solutions}
        self._set = {*overrides.resumed, *(name for _, targets in overrides.changes for name in targets)}
        for name in sorted({*self._set, *overrides.initial} - set(network.settable)):
            if name not in network.quantities:
                raise unknown("identifier", name, network.settable, source)
            raise InputError(
                f"{network.quantities[name].where}: the model determines it, so it cannot be set"
            )
        self._flows: dict[str, Formula] = {}  # of each species' amount
        for species, count, reaction in network.participants:
            so_far, rate = self._flows.get(species, ZERO), symbol(reaction)
            self._flows[species] = so_far - rate if count.equals(-1) else so_far + count * rate
        self._held = self._holders()
        self.resolved = Expansion(self._definition, source)
        self.at_start = Expansion(self._first_value, source)
        self._guessed = Expansion(lambda leaf: self._first_value(leaf, guessing=True), source)

        kept = [name for name in self._held if self._is_state(name)]
        self._states = {_state_name(self._held[name]) for name in kept}
        self.initial: dict[str, Formula] = {}
        self.guesses: dict[str, Formula] = {}  # of the algebraic states
        self.rates: dict[str, Formula] = {}  # of the states that move
        for name in kept:
            held, state = symbol(self._held[name]), _state_name(self._held[name])
            if name in self._rules:
                self.guesses[state] = self._guessed(held)
                continue
            self.initial[state] = self.at_start(held)
            if not (rate := self.resolved(rate_of(held))).equals(0):
                self.rates[state] = rate
        self.constraints = [self.resolved(self._rules[name].zero) for name in kept if name in self._rules]

    def _holders(self) -> dict[str, str]:
        """For each id that no formula defines, the name of what is held for it."""
        network, expand = self.network, without_rules(self.network)
        moving = {*network.rate_rules, *network.algebraic_rules, *network.event_targets}
        changing = {*moving, *self._set, *network.species}

        def varies(compartment: str) -> bool:
            return compartment in moving or (
                compartment in self._defined
                and any(
                    part is TIME or (part.op == "symbol" and part.detail.rstrip(PRIME) in changing)
                    for part in walk(expand(symbol(compartment)))
                )
            )

        varying = set(filter(varies, {species.compartment for species in network.species_details.values()}))
        held = {name: name for name in network.quantities if name not in self._defined}
        for name, species in network.species_details.items():
            has_rule = name not in held or name in network.rate_rules or name in self._rules
            if species.compartment in varying and self.is_concentration(name) and not has_rule:
                held[name] = _AMOUNT + name
        return held

    def _is_state(self, name: str) -> bool:
        network = self.network
        if any(name in group for group in (self._flows, network.rate_rules, self._rules, self._set)):
            return True
        if self._held[name] != name and network.species_details[name].compartment in self._set:
            return True
        if name in network.species_details and not network.quantities[name].constant:
            # Even a species at rest keeps the value that a pre-equilibration has given it.
            given = name in self.overrides.initial or name in network.initial_assignments
            if given and self.at_start(symbol(self._held[name])).op != "number":
                return True
        return name in network.event_targets

    def volume(self, species: str) -> Formula:
        """Unresolved. It is 1 where the compartment has no size."""
        name = self.network.species_details[species].compartment
        return ONE if name in self.network.pointlike and name not in self.overrides.initial else symbol(name)

    def is_concentration(self, name: str) -> bool:
        species = self.network.species_details.get(name)
        return species is not None and not species.only_substance and self.volume(name) is not ONE

    def _definition(self, leaf: Formula) -> Formula | None:
        name = leaf.detail
        if leaf.op != "symbol" or name in self._states:
            return None
        if (formula := self._formula(name)) is not None:
            return formula
        if self._held[name.removeprefix(_AMOUNT)] != name:
            return symbol(_AMOUNT + name) / self.volume(name)
        return symbol(_state_name(name)) if _state_name(name) in self._states else self.at_start(leaf)

    def _formula(self, name: str) -> Formula | None:
        """Of a rule's target, a reaction or a rate: these hold at the start as at any other time."""
        network, base = self.network, name.removesuffix(PRIME)
        own = base.removeprefix(_AMOUNT)
        if own.rstrip(PRIME) not in network.quantities:
            raise unknown("identifier", name, network.ids, str(network.source))
        if base == name:
            return self._defined.get(name)
        if own not in network.quantities or own in self._rules:
            where = network.quantities[own.rstrip(PRIME)].where
            raise InputError(
                f"{where}: rateOf a rate, or of what an algebraic rule determines, is not supported"
            )
        if own in self._defined:
            return rate_of(self._defined[own])
        if self._held[own] != base:
            return rate_of(symbol(_AMOUNT + own) / self.volume(own))
        if own not in self._flows:
            return network.rate_rules.get(own, ZERO)
        flow = self._flows[own] * network.species_details[own].conversion
        return flow / self.volume(own) if base == own and self.is_concentration(own) else flow

    def _first_value(self, leaf: Formula, guessing: bool = False) -> Formula | None:
        if leaf.op != "symbol":
            return self.overrides.start if leaf is TIME else None
        network, name = self.network, leaf.detail.strip()
        if (formula := self._formula(name)) is not None:
            return formula
        own = name.removeprefix(_AMOUNT)
        known, given = network.quantities[own], self.overrides.initial.get(own)
        if own in self._rules and not guessing:
            raise InputError(
                f"{known.where}: an initial value depends on it, and an algebraic rule that is not linear "
                "determines it. That is not supported"
            )
        if own != name and (given or own in network.initial_assignments):
            return symbol(own) * self.volume(own)
        value = network.initial_assignments.get(own)
        if value is None and known.value is None:
            if not (given or guessing):
                raise InputError(f"{known.where}: it has no value, and the model needs one")
            value = number(math.nan if given else 1)
        elif value is None:
            value = self._declared(own, as_amount=own != name or not self.is_concentration(own))
        return substitute(given, {UNCHANGED: value}) if given else value

    def _declared(self, name: str, as_amount: bool) -> Formula:
        value = number(self.network.quantities[name].value or 0)
        species = self.network.species_details.get(name)
        if species is None or species.declares_amount == as_amount or value.equals(0):
            return value
        return apply("mul" if as_amount else "div", value, self.volume(name))

    def own_values(self, assignments: Mapping[str, Formula]) -> dict[str, Formula]:
        """Resolved, with each target in the place of `UNCHANGED`."""
        return {
            name: self.resolved(substitute(new, {UNCHANGED: symbol(name)}))
            for name, new in assignments.items()
        }

    def after(self, values: Mapping[str, Formula], keeps_amounts: bool) -> dict[str, Formula]:
        """The states that change when ids take those resolved values, all at once.

        In a compartment that changes, an SBML event keeps the amounts, and a condition the concentrations.
        """
        new = {_state_name(self._held[name]): value for name, value in values.items()}
        for name in values:
            if self._held[name] != name:
                new[self._held[name]] *= self.resolved(self.volume(name))
        leaves, growths = {symbol(state): value for state, value in new.items()}, dict[Formula, Formula]()
        for name, species in self.network.species_details.items():
            state = _state_name(self._held.get(name, ""))
            holds_amount, volume = state.startswith(_AMOUNT), self.volume(name)
            if not self.is_concentration(name) or holds_amount == keeps_amounts:
                continue
            if keeps_amounts and state not in self.initial:
                continue
            if not keeps_amounts and name not in values and species.compartment not in values:
                continue
            if volume not in growths:
                old = self.resolved(volume)
                growths[volume] = ONE if (size := substitute(old, leaves)) is old else size / old
            if growths[volume] is not ONE:
                new[state] = apply(
                    "div" if keeps_amounts else "mul", new.get(state, symbol(state)), growths[volume]
                )
        return new

    def changes_in_time(self, name: str) -> bool:
        try:
            formula = self.resolved(symbol(name))
        except InputError:  # it has no value, and nothing needs one
            return False
        return bool(names("symbol", formula) or names("time", formula))
