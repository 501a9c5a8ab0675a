"""Profile likelihoods, and the distinct optima that they must cover."""
