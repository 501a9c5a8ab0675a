"""What a problem or a result tells, beyond its best value."""
