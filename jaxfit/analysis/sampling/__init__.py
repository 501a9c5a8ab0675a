"""Markov chain Monte Carlo: the posterior, the kernels, the chains, and their diagnostics."""
