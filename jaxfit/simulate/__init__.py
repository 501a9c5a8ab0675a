"""Model types, solvers and the engines that run them."""
