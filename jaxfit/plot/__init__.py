"""Plots of a fit, given as its result or its folder, and of its analyses.

One of a single panel takes `ax` and returns it. One of several takes an empty `figure`, and returns an array.
"""

from jaxfit.plot.embryo import expression, regulation
from jaxfit.plot.ensembles import bands, marginals, pairs, traces
from jaxfit.plot.fits import fit, residuals
from jaxfit.plot.local import correlations, profiles, sensitivities
from jaxfit.plot.searches import convergence, islands, spread, violins, waterfall

__all__ = [
    "bands",
    "convergence",
    "correlations",
    "expression",
    "fit",
    "islands",
    "marginals",
    "pairs",
    "profiles",
    "regulation",
    "residuals",
    "sensitivities",
    "spread",
    "traces",
    "violins",
    "waterfall",
]
