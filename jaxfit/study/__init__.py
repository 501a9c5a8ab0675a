"""What follows a fit, for a result or a run's folder; and how a problem is made from its source."""
