"""Simulated annealing and replica exchange."""
