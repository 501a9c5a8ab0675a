"""The built-in problems. Each function returns a `jaxfit.Problem`, by default with synthetic data.

They use only jaxfit's public names, so each file is also an example of how to write a problem.
"""

from .circadian import circadian
from .feedback import feedback
from .gap_circuits.problems import gap_gene, gap_gene_6
from .logic import logic, logic_ode
from .nfkb import nfkb
from .relay import phosphorelay
from .rnap import rnap
from .robertson import robertson
from .selection import NetworkSelection as NetworkSelection
from .signalling import signalling
from .three_step import three_step

__all__ = [
    "circadian",
    "feedback",
    "gap_gene",
    "gap_gene_6",
    "logic",
    "logic_ode",
    "nfkb",
    "phosphorelay",
    "rnap",
    "robertson",
    "signalling",
    "three_step",
]
