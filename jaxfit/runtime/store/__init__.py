"""A run as a folder of files. Nothing here loads JAX."""
