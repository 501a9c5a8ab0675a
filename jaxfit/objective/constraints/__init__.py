"""Qualitative constraints on a trajectory, as penalties."""
