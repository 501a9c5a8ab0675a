"""The run loop, its evaluators, progress and the compilation cache."""
