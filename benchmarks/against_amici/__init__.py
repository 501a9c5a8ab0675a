"""Accuracy and speed against AMICI."""
