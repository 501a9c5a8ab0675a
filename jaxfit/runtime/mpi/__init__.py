"""The transports over MPI. Nothing else imports mpi4py or mpi4jax."""
