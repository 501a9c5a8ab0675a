"""Fills a `Network` from libsbml's objects, and refuses what it cannot hold."""

import warnings
from collections.abc import Mapping
from typing import Any

import libsbml

from jaxfit.core.display import listed
from jaxfit.core.errors import InputError, unknown
from jaxfit.core.topics import Caveat, Topic
from jaxfit.formats.sbml.algebra import matched
from jaxfit.formats.sbml.core_text import core_text
from jaxfit.formats.sbml.mathml import MathReader
from jaxfit.formats.sbml.network import AlgebraicRule, Network, NetworkEvent, Participant, Quantity, Species
from jaxfit.formulas.tree import ONE, ZERO, Formula, names, number, symbol

# libsbml's codes for faults that change no number: in metaids, SBO terms, units' names, annotations and
# notes, and empty lists.
_HARMLESS = {
    10307,
    10308,
    10309,
    10311,
    *range(10401, 10405),
    *range(10801, 10805),
    20203,
    20409,
    21103,
    21123,
}
_ONE_IF_UNSET = {"compartment": "size of", "species reference": "stoichiometry"}


def local_parameters(reaction: Any) -> dict[str, Any]:
    """By the names that a `Network` gives them."""
    law = reaction.getKineticLaw()
    parameters = [] if law is None else map(law.getParameter, range(law.getNumParameters()))
    return {f"{reaction.getId()}.{parameter.getId()}": parameter for parameter in parameters}


def references(reaction: Any) -> list[tuple[int, Any]]:
    """Each with its sign."""
    sides = {-1: reaction.getListOfReactants(), 1: reaction.getListOfProducts()}
    return [(sign, reference) for sign, side in sides.items() for reference in side]


class Reader:
    def __init__(self, network: Network) -> None:
        self.network, self.document = network, libsbml.readSBMLFromString(core_text(network.text))
        self._assumed: list[str] = []  # what the file leaves unset, and is taken to be 1
        for error in map(self.document.getError, range(self.document.getNumErrors())):
            if (error.isError() or error.isFatal()) and error.getErrorId() not in _HARMLESS:
                detail = error.getMessage().strip().splitlines()[-1].strip()
                raise InputError(
                    f"{self._line(error)}: the SBML is not valid: {error.getShortMessage()}. {detail}"
                )
        self.model = self.document.getModel()
        if self.model is None:
            raise InputError(f"{network.source}: the file holds no model")

    def _line(self, element: Any) -> str:
        # The lines of SBML that was made from Antimony are not those of the file.
        converted = self.network.source.suffix.lower() in (".ant", ".antimony", ".txt")
        return f"{self.network.source}" + ("" if converted else f", line {element.getLine()}")

    def _where(self, element: Any, kind: str, name: str) -> str:
        return f"{self._line(element)}, {kind} {name!r}" if name else f"{self._line(element)}, {kind}"

    def read(self) -> Network:
        network, model = self.network, self.model
        self._declare_all()
        definitions = {
            function.getId(): (function.getMath(), self._where(function, "function", function.getId()))
            for function in model.getListOfFunctionDefinitions()
        }
        self.math = MathReader(dict.fromkeys(network.ids), definitions)
        for species in model.getListOfSpecies():
            self._species(species)
        algebraic = self._rules()
        for reaction in model.getListOfReactions():
            self._reaction(reaction)
        for event in model.getListOfEvents():
            self._event(event)
        network.algebraic_rules = matched(network, algebraic)
        if any(constraint.isSetMath() for constraint in model.getListOfConstraints()):
            text = f"{network.source}: the model's constraints are not checked"
            warnings.warn(Caveat(Topic.WITHOUT_EFFECT, text), stacklevel=2)
        self._assume_unset_values()
        return network

    def _assume_unset_values(self) -> None:
        """As in other simulators, a size or a stoichiometry that is needed and not set is 1."""
        network = self.network
        definitions = network.initial_assignments | network.assignment_rules
        formulas = [*network.dynamics(), *definitions.values(), *network.kinetic_laws.values()]
        needed = {*names("symbol", *formulas), *network.rate_rules, *network.event_targets}
        needed -= {*definitions, *network.algebraic_rules}
        for name, quantity in network.quantities.items():
            if quantity.kind in _ONE_IF_UNSET and quantity.value is None and name in needed:
                network.quantities[name] = quantity._replace(value=1.0)
                self._assumed.append(f"the {_ONE_IF_UNSET[quantity.kind]} {name!r}")
        if self._assumed:
            text = (
                f"{network.source}: 1 is assumed for what the model does not set: {listed(self._assumed, 4)}"
            )
            warnings.warn(Caveat(Topic.VALUE_ASSUMED, text), stacklevel=3)

    def _declare(self, element: Any, kind: str, value: float | None, constant: bool, name: str = "") -> None:
        name = name or element.getId()
        where = self._where(element, kind, name)
        if name in self.network.quantities:
            raise InputError(f"{where}: a {self.network.quantities[name].kind} has this id already")
        self.network.quantities[name] = Quantity(kind, value, constant, where)

    def _declare_all(self) -> None:
        model = self.model
        for s in model.getListOfSpecies():
            concentration = s.getInitialConcentration() if s.isSetInitialConcentration() else None
            value = s.getInitialAmount() if s.isSetInitialAmount() else concentration
            self._declare(s, "species", value, s.getConstant())
        for c in model.getListOfCompartments():
            has_size = c.isSetSize() or model.getLevel() == 1
            self._declare(c, "compartment", c.getSize() if has_size else None, c.getConstant())
        for p in model.getListOfParameters():
            self._declare(p, "parameter", p.getValue() if p.isSetValue() else None, p.getConstant())
        for reaction in model.getListOfReactions():
            self._declare(reaction, "reaction", None, False)
            for name, p in local_parameters(reaction).items():
                self._declare(p, "local parameter", p.getValue() if p.isSetValue() else None, True, name)
            for _, r in references(reaction):
                if r.isSetId():
                    self._declare(r, "species reference", self._stoichiometry(r), r.getConstant())

    def _stoichiometry(self, reference: Any) -> float | None:
        is_set = self.model.getLevel() < 3 or reference.isSetStoichiometry()
        return reference.getStoichiometry() / reference.getDenominator() if is_set else None

    def _known(self, name: str, where: str, *kinds: str) -> str:
        quantities = self.network.quantities
        if name not in quantities or quantities[name].kind not in kinds:
            candidates = [other for other, known in quantities.items() if known.kind in kinds]
            raise unknown(kinds[0] if len(kinds) == 1 else "variable", name, candidates, where)
        return name

    def _formula(
        self, element: Any, where: str, local: Mapping[str, Formula] | None = None
    ) -> Formula | None:
        """Since Level 3 Version 2, an element may lack its math, and then has no effect."""
        tree = None if element is None else element.getMath()
        return None if tree is None else self.math.read(tree, where, local)

    def _assign(self, element: Any, kind: str, name: str, into: dict[str, Formula], *rivals: Mapping) -> None:
        where = self._where(element, kind, name)
        self._known(name, where, "species", "compartment", "parameter", "species reference")
        if (formula := self._formula(element, where)) is not None:
            if any(name in other for other in (into, *rivals)):
                raise InputError(f"{where}: another rule or assignment sets {name!r} too")
            into[name] = formula

    def _species(self, species: Any) -> None:
        where = self.network.quantities[species.getId()].where
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        self.network.species_details[species.getId()] = Species(
            self._known(species.getCompartment(), where, "compartment"),
            species.isSetInitialAmount(),
            species.getHasOnlySubstanceUnits(),
            species.getBoundaryCondition(),
            symbol(self._known(factor, where, "parameter")) if factor else ONE,
        )

    def _rules(self) -> list[AlgebraicRule]:
        """It returns the algebraic ones."""
        network, algebraic = self.network, []
        assigned, rates = network.assignment_rules, network.rate_rules
        for rule in self.model.getListOfRules():
            if rule.isAssignment():
                self._assign(rule, "assignment rule for", rule.getVariable(), assigned, rates)
            elif rule.isRate():
                self._assign(rule, "rate rule for", rule.getVariable(), rates, assigned)
            elif zero := self._formula(rule, where := self._where(rule, "algebraic rule", "")):
                algebraic.append(AlgebraicRule(zero, where))
        for initial in self.model.getListOfInitialAssignments():
            self._assign(initial, "initial assignment to", initial.getSymbol(), network.initial_assignments)
        return algebraic

    def _reaction(self, reaction: Any) -> None:
        network, name = self.network, reaction.getId()
        where = network.quantities[name].where
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(f'{where}: fast reactions (fast="true") are not supported')
        local = {p.getId(): symbol(full) for full, p in local_parameters(reaction).items()}
        law = self._formula(reaction.getKineticLaw(), where, local)
        if law is None:
            self._without_law(reaction, where)
        network.kinetic_laws[name] = law or ZERO
        for sign, reference in references(reaction):
            species = self._known(reference.getSpecies(), where, "species")
            count = self._formula(reference.getStoichiometryMath(), where)
            if reference.isSetId():
                network.assignment_rules |= {reference.getId(): count} if count else {}
                count = symbol(reference.getId())
            elif count is None and (value := self._stoichiometry(reference)) is not None:
                count = number(value)
            if network.species_details[species].boundary or network.quantities[species].constant or not law:
                continue
            if count is None:
                count = ONE
                self._assumed.append(f"the stoichiometry of {species!r} in {name!r}")
            if species in network.assignment_rules or species in network.rate_rules:
                raise InputError(
                    f"{where}: it changes {species!r}, which has a rule and is no boundary species"
                )
            network.participants.append(Participant(species, sign * count, name))

    def _without_law(self, reaction: Any, where: str) -> None:
        """A law without math has no effect, by the standard. With no law at all, the rate is unknown."""
        network = self.network
        for _, reference in () if reaction.isSetKineticLaw() else references(reaction):
            species = self._known(reference.getSpecies(), where, "species")
            if not (network.species_details[species].boundary or network.quantities[species].constant):
                raise InputError(
                    f"{where}: it has no kinetic law, so nothing says how fast it changes {species!r}. Give "
                    "it a rate, which may be 0, or remove it."
                )
        text = f"{where}: it has no kinetic law, so its rate is 0"
        warnings.warn(Caveat(Topic.WITHOUT_EFFECT, text), stacklevel=2)

    def _event(self, event: Any) -> None:
        where, trigger = self._where(event, "event", event.getId()), event.getTrigger()
        assignments: dict[str, Formula] = {}
        for one in event.getListOfEventAssignments():
            self._assign(
                one, "event assignment to", one.getVariable(), assignments, self.network.assignment_rules
            )
        condition, delay, priority = (
            self._formula(part, where) for part in (trigger, event.getDelay(), event.getPriority())
        )
        if condition and assignments:
            early = event.getUseValuesFromTriggerTime()
            self.network.events.append(
                NetworkEvent(
                    condition,
                    trigger.getInitialValue(),
                    trigger.getPersistent(),
                    delay,
                    priority,
                    early,
                    assignments,
                )
            )
