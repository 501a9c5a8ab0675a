"""Methods that descend from a starting point."""
