"""What runs a computation: its driver and loops, evaluators, worker processes, MPI and stored files."""
