"""Reads a model file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxfit.formats.sbml.network import Network
from jaxfit.formats.sbml.text import sbml_text


def read_network(path: str | os.PathLike[str]) -> Network:
    """Of a file in SBML or Antimony."""
    text = sbml_text(Path(path))
    from jaxfit.formats.sbml.document import Reader  # libsbml is slow to import

    return Reader(Network(Path(path), text)).read()


def with_values(network: Network, values: Mapping[str, float]) -> str:
    """Each takes the place of an initial value or assignment. Names that cannot be set are passed over."""
    import libsbml

    from jaxfit.formats.sbml.document import local_parameters, references

    document = libsbml.readSBMLFromString(network.text)
    model, setters = document.getModel(), dict[str, Any]()
    for species in model.getListOfSpecies():
        is_point = species.getCompartment() in network.pointlike.difference(values)
        is_amount = species.getHasOnlySubstanceUnits() or is_point or model.getLevel() == 1
        setters[species.getId()] = species.setInitialAmount if is_amount else species.setInitialConcentration
    setters |= {compartment.getId(): compartment.setSize for compartment in model.getListOfCompartments()}
    setters |= {parameter.getId(): parameter.setValue for parameter in model.getListOfParameters()}
    for reaction in model.getListOfReactions():
        setters |= {name: parameter.setValue for name, parameter in local_parameters(reaction).items()}
        setters |= {reference.getId(): reference.setStoichiometry for _, reference in references(reaction)}
    given = {name: float(values[name]) for name in network.settable if name in values}
    for name, value in given.items():
        if model.getLevel() == 1 and name in network.species_details:  # which knows only amounts
            compartment = network.species_details[name].compartment
            value *= given.get(compartment, model.getCompartment(compartment).getSize())
        setters[name](value)
        model.removeInitialAssignment(name)
    return str(libsbml.writeSBMLToString(document))
