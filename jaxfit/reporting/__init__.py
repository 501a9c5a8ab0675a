"""The report of a fit, which is one HTML page with its figures embedded."""
