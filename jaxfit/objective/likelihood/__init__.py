"""Noise models, objectives, and the terms that add up to a value."""
