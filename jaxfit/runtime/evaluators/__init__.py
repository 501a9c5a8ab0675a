"""What computes the values of a batch: compiled code, worker processes or several ranks."""
