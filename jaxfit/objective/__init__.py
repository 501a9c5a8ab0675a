"""Measurements, residuals and the fitting problem."""
