"""The race to the best known fit of published problems, against pyPESTO."""
