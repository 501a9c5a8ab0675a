"""Several processes that make one run together. Nothing else imports mpi4py or mpi4jax."""
