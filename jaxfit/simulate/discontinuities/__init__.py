"""Finds the times and states at which a model's rate jumps or has a kink."""
