"""The worker processes: they evaluate what JAX cannot trace."""
