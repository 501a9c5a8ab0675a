"""What a user states about experiments: measurements, conditions, observables and points."""
