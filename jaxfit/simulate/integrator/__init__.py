"""The lane program that takes one job of an ODE or a DAE to its outputs. Begin reading at `forward`."""
