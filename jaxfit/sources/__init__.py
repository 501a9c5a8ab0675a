"""Builds a problem from what the command line or a stored run names, and checks that it has not changed."""
