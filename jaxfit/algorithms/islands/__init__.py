"""What islands send to each other, and what they do with it."""
