"""The analyses in a run's folder."""
