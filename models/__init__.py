"""The built-in problems. Each function returns a `jaxfit.Problem`."""

from .circadian import circadian
from .gap_circuits.problems import gap_gene, gap_gene_6
from .nfkb import nfkb
from .relay import phosphorelay
from .three_step import three_step

__all__ = ["circadian", "gap_gene", "gap_gene_6", "nfkb", "phosphorelay", "three_step"]
