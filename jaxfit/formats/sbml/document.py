"""Fills a `Network` from libsbml's objects, and refuses what it cannot hold."""

import warnings
from collections.abc import Mapping
from typing import Any

import libsbml

from jaxfit.core.display import listed
from jaxfit.core.errors import InputError, unknown
from jaxfit.core.topics import Caveat, Topic
from jaxfit.formats.sbml.algebra import matched
from jaxfit.formats.sbml.mathml import MathReader
from jaxfit.formats.sbml.network import AlgebraicRule, Network, NetworkEvent, Participant, Quantity, Species
from jaxfit.formulas.tree import ONE, ZERO, Formula, names, number, symbol

# libsbml's codes for faults that change no number.
_HARMLESS = {
    *(10307, 10308, 10309, 10311),  # in metaids, SBO terms and the names of units
    *range(10401, 10405),  # in annotations
    *range(10801, 10805),  # in notes
    *(20203, 20409, 21103, 21123),  # empty lists
}
_ONE_IF_UNSET = {"compartment": "size of", "species reference": "stoichiometry"}


def local_parameters(reaction: Any) -> dict[str, Any]:
    """Return the local parameters of a reaction, by the names that a `Network` gives them."""
    law = reaction.getKineticLaw()
    parameters = [] if law is None else map(law.getParameter, range(law.getNumParameters()))
    return {f"{reaction.getId()}.{parameter.getId()}": parameter for parameter in parameters}


def references(reaction: Any) -> list[tuple[int, Any]]:
    """Return the sign and the species reference of each reactant (-1) and product (1) of a reaction."""
    sides = {-1: reaction.getListOfReactants(), 1: reaction.getListOfProducts()}
    return [(sign, reference) for sign, side in sides.items() for reference in side]


class DocumentReader:
    """Fills an empty network from the checked copy of its SBML. Elements are libsbml's objects."""

    def __init__(self, network: Network, core_text: str) -> None:
        self.network, self.document = network, libsbml.readSBMLFromString(core_text)
        self._assumed: list[str] = []  # what the file leaves unset, and is taken to be 1
        for error in map(self.document.getError, range(self.document.getNumErrors())):
            if (error.isError() or error.isFatal()) and error.getErrorId() not in _HARMLESS:
                detail = error.getMessage().strip().splitlines()[-1].strip()
                where = self._line(error)
                raise InputError(f"{where}: the SBML is not valid: {error.getShortMessage()}. {detail}")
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
            self._read_species(species)
        algebraic = self._read_rules()
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)
        network.events += filter(None, map(self._read_event, model.getListOfEvents()))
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
            assumed = listed(self._assumed, 4)
            text = f"{network.source}: 1 is assumed for what the model does not set: {assumed}"
            warnings.warn(Caveat(Topic.VALUE_ASSUMED, text), stacklevel=3)

    def _declare(self, element: Any, kind: str, value: float | None, constant: bool, name: str = "") -> None:
        name = name or element.getId()
        where = self._where(element, kind, name)
        if name in self.network.quantities:
            raise InputError(f"{where}: a {self.network.quantities[name].kind} has this id already")
        self.network.quantities[name] = Quantity(kind, value, constant, where)

    def _declare_all(self) -> None:
        """Enter every id among the network's quantities, before any formula can refer to it."""
        model = self.model
        for species in model.getListOfSpecies():
            concentration = species.getInitialConcentration() if species.isSetInitialConcentration() else None
            value = species.getInitialAmount() if species.isSetInitialAmount() else concentration
            self._declare(species, "species", value, species.getConstant())
        for compartment in model.getListOfCompartments():
            size = compartment.getSize() if compartment.isSetSize() or model.getLevel() == 1 else None
            self._declare(compartment, "compartment", size, compartment.getConstant())
        for parameter in model.getListOfParameters():
            value = parameter.getValue() if parameter.isSetValue() else None
            self._declare(parameter, "parameter", value, parameter.getConstant())
        for reaction in model.getListOfReactions():
            self._declare(reaction, "reaction", None, False)
            for name, local in local_parameters(reaction).items():
                value = local.getValue() if local.isSetValue() else None
                self._declare(local, "local parameter", value, True, name)
            for _, reference in references(reaction):
                if reference.isSetId():
                    count = self._stoichiometry(reference)
                    self._declare(reference, "species reference", count, reference.getConstant())

    def _stoichiometry(self, reference: Any) -> float | None:
        is_set = self.model.getLevel() < 3 or reference.isSetStoichiometry()
        return reference.getStoichiometry() / reference.getDenominator() if is_set else None

    def _require_id(self, name: str, where: str, *kinds: str) -> str:
        """Return the name, and raise unless it is the id of a quantity of one of these kinds."""
        quantities = self.network.quantities
        if name not in quantities or quantities[name].kind not in kinds:
            candidates = [other for other, quantity in quantities.items() if quantity.kind in kinds]
            raise unknown(kinds[0] if len(kinds) == 1 else "variable", name, candidates, where)
        return name

    def _formula(
        self, element: Any, where: str, local: Mapping[str, Formula] | None = None
    ) -> Formula | None:
        """Return an element's formula, or None. Since Level 3 Version 2, any element may lack its math."""
        tree = None if element is None else element.getMath()
        return None if tree is None else self.math.read(tree, where, local)

    def _assign(self, element: Any, kind: str, name: str, into: dict[str, Formula], *rivals: Mapping) -> None:
        """Enter an element's formula as `into[name]`. Raise if `into` or one of `rivals` has that id."""
        where = self._where(element, kind, name)
        self._require_id(name, where, "species", "compartment", "parameter", "species reference")
        if (formula := self._formula(element, where)) is not None:
            if any(name in other for other in (into, *rivals)):
                raise InputError(f"{where}: another rule or assignment sets {name!r} too")
            into[name] = formula

    def _read_species(self, species: Any) -> None:
        where = self.network.quantities[species.getId()].where
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        self.network.species[species.getId()] = Species(
            self._require_id(species.getCompartment(), where, "compartment"),
            species.isSetInitialAmount(),
            species.getHasOnlySubstanceUnits(),
            species.getBoundaryCondition(),
            symbol(self._require_id(factor, where, "parameter")) if factor else ONE,
        )

    def _read_rules(self) -> list[AlgebraicRule]:
        """Enter the rules and initial assignments. Return the algebraic rules, whose variables are open."""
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

    def _read_reaction(self, reaction: Any) -> None:
        network, name = self.network, reaction.getId()
        where = network.quantities[name].where
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(f'{where}: fast reactions (fast="true") are not supported')
        local = {parameter.getId(): symbol(key) for key, parameter in local_parameters(reaction).items()}
        law = self._formula(reaction.getKineticLaw(), where, local)
        if law is None:
            self._check_missing_law(reaction, where)
        network.kinetic_laws[name] = law or ZERO
        for sign, reference in references(reaction):
            species = self._require_id(reference.getSpecies(), where, "species")
            count = self._formula(reference.getStoichiometryMath(), where)
            if reference.isSetId():
                if count:
                    network.assignment_rules[reference.getId()] = count
                count = symbol(reference.getId())
            elif count is None and (value := self._stoichiometry(reference)) is not None:
                count = number(value)
            if not (law and network.can_react(species)):
                continue
            if count is None:
                count = ONE
                self._assumed.append(f"the stoichiometry of {species!r} in {name!r}")
            if species in network.assignment_rules or species in network.rate_rules:
                raise InputError(
                    f"{where}: it changes {species!r}, which has a rule and is no boundary species"
                )
            network.participants.append(Participant(species, sign * count, name))

    def _check_missing_law(self, reaction: Any, where: str) -> None:
        """A law without math has no effect, by the standard. With no law at all, the rate is unknown."""
        for _, reference in references(reaction):
            species = self._require_id(reference.getSpecies(), where, "species")
            if self.network.can_react(species) and not reaction.isSetKineticLaw():
                raise InputError(
                    f"{where}: it has no kinetic law, so nothing says how fast it changes {species!r}. Give "
                    "it a rate, which may be 0, or remove it."
                )
        text = f"{where}: it has no kinetic law, so its rate is 0"
        warnings.warn(Caveat(Topic.WITHOUT_EFFECT, text), stacklevel=2)

    def _read_event(self, event: Any) -> NetworkEvent | None:
        """Return None for an event without a trigger or without assignments, which has no effect."""
        where, trigger = self._where(event, "event", event.getId()), event.getTrigger()
        assignments: dict[str, Formula] = {}
        rules = self.network.assignment_rules
        for assignment in event.getListOfEventAssignments():
            self._assign(assignment, "event assignment to", assignment.getVariable(), assignments, rules)
        condition = self._formula(trigger, where)
        delay, priority = self._formula(event.getDelay(), where), self._formula(event.getPriority(), where)
        if not (condition and assignments):
            return None
        initially_true, persistent = trigger.getInitialValue(), trigger.getPersistent()
        early_values = event.getUseValuesFromTriggerTime()
        return NetworkEvent(condition, initially_true, persistent, delay, priority, early_values, assignments)
