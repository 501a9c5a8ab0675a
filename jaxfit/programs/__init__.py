"""Compiles JAX functions with XLA, and keeps the programs for later runs."""
