"""Comparisons of the working tree with an earlier commit."""
