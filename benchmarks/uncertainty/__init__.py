"""The coverage and the speed of confidence intervals."""
