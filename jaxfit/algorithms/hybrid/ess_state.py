from jaxfit.algorithms.hybrid.ess import ScatterPhase as Phase  # noqa: F401 # HANDOVER (the whole file)
