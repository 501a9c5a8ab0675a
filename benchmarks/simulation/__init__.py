"""The speed, compile time and memory of simulations."""
