"""The types of model, as a user states them."""
