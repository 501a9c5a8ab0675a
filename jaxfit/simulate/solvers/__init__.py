"""One step of an explicit or a Rosenbrock method, and the control of its size."""
