"""How measurements scatter about the model's values: one file for each law, and the `Noise` of a problem."""
