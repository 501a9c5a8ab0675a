"""The lane program that integrates an ODE or a DAE. Begin with `forward`, which explains a round."""
