"""Reads a model's file, and writes values back into its SBML."""

import contextlib
import hashlib
import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxfit.core import cache
from jaxfit.core.build import build_identity
from jaxfit.core.recording import recording
from jaxfit.formats.sbml.network import Network
from jaxfit.formats.sbml.text import sbml_text


def read_network(path: str | os.PathLike[str]) -> Network:
    """Read a file in SBML or Antimony. The cache keeps the result, as libsbml is slow to import."""
    text, core_text = sbml_text(Path(path))
    identity = os.fspath(path), text, build_identity()  # a network's messages name its file
    name = f"jaxfit_network_{hashlib.sha256(ascii(identity).encode()).hexdigest()[:32]}"
    if stored := cache.read(name):
        return pickle.loads(stored)
    from jaxfit.formats.sbml.document import DocumentReader

    with recording() as warnings:
        network = DocumentReader(Network(Path(path), text), core_text).read()
    if not warnings:  # which a later run must give too
        with contextlib.suppress(RecursionError):  # a formula may be too deep for pickle
            cache.write(name, pickle.dumps(network))
    return network


def with_values(network: Network, values: Mapping[str, float]) -> str:
    """Return the model's SBML with these values in the place of initial values and initial assignments.

    Names that the model lacks, or that cannot be set, are passed over.
    """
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
    new_values = {name: float(values[name]) for name in network.settable if name in values}
    for name, value in new_values.items():
        if model.getLevel() == 1 and name in network.species:  # which knows only amounts
            compartment = network.species[name].compartment
            value *= new_values.get(compartment, model.getCompartment(compartment).getSize())
        setters[name](value)
        model.removeInitialAssignment(name)
    return str(libsbml.writeSBMLToString(document))
