"""The built-in problems. Each function returns a `jaxfit.Problem`."""

from .gap_circuits.problems import gap_gene, gap_gene_6
from .relay import phosphorelay

__all__ = ["gap_gene", "gap_gene_6", "phosphorelay"]
