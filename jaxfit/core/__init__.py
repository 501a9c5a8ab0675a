"""Parameters, search spaces, results and errors."""
