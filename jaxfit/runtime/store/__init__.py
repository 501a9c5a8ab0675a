"""A run as a folder. But for `states`, it loads no JAX."""
