"""What every long computation shares: its budget, signals, progress and saving."""
