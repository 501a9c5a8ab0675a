"""What runs the jobs of each type of model."""
