"""Markov chains in lanes: the posterior, the kernels, their tuning, and the diagnostics."""
