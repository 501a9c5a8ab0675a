"""Reads a model file."""

import os
from pathlib import Path

from jaxfit.formats.sbml.network import Network
from jaxfit.formats.sbml.text import sbml_text


def read_network(path: str | os.PathLike[str]) -> Network:
    """Of a file in SBML or Antimony."""
    text = sbml_text(Path(path))
    from jaxfit.formats.sbml.document import Reader  # libsbml is slow to import

    return Reader(Network(Path(path), text)).read()
