"""Fits on several MPI ranks: efficiency, reproducibility and recovery."""
