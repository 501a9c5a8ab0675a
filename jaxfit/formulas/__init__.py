"""Formulas from users' files, as data: they are parsed and evaluated, and never run as Python.

Text goes in, and JAX operations come out. In between, a formula is a `tree.Formula`:

- `parse` reads one from text, with the functions of `functions`. The SBML reader builds them from MathML.
- `expansion` replaces names by their definitions, and `instants` makes comparisons of times safe.
- `calculus` and `linearity` give derivatives, and say whether a formula is linear in some of its names.
- `evaluate` computes the value, with the table in `operations`.
"""
