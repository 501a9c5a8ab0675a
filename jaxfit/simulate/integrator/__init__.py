"""The moves that take one job from its start to its outputs, and back for an adjoint."""
