"""Simulates a population under its conditions, and picks the numbers that are compared with the data."""
