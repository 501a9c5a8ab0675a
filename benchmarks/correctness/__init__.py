"""Checks of values and gradients against independent references."""
