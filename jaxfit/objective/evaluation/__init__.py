"""A problem's value, gradient and time courses at given points, and the checks of their accuracy."""
