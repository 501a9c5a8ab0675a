"""The analyses of a fit: uncertainty, predictions, comparisons and checks."""
