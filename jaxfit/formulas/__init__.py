"""Formulas from users' files, as data: they are parsed and evaluated, and never run as Python."""
