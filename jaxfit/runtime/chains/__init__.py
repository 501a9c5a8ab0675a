"""The chains of `anneal`: their states are the user's own objects."""
