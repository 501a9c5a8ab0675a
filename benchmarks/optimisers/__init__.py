"""The optimisers against other libraries' implementations of the same methods."""
