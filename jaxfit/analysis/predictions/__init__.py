"""What a fitted model predicts: bands about its time courses, and synthetic data."""
