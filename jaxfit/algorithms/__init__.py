"""Search methods, each as pure `init`, `ask` and `tell` on pytrees."""
