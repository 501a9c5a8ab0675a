from jaxfit.runtime.search.local_islands import LocalIslands  # noqa: F401  # HANDOVER
