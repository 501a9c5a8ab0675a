"""Puts a fit together: from a problem and its options to a run, and from the run's end to a `Result`."""
