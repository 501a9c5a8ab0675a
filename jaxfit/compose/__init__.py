"""Methods that are built from other methods."""
