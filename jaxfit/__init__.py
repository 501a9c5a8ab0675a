"""Fit dynamic models to data by global optimisation."""
