"""Reads SBML and Antimony, and builds an ODE or a DAE of it.

Reading: `files.read_network` checks the `text`, which may come from `antimony_text`, and gives it to libsbml.
`document` and `mathml` turn libsbml's objects into a `network.Network` of formulas.

Building: `equations` chooses the states, after `algebra` has solved what algebraic rules it can. `jumps`
finds where formulas are discontinuous, `firing` writes the logic of events as formulas too, and `build` turns
all formulas into the functions of a model. For a large network, `layers` computes the rates as vectors.
"""
