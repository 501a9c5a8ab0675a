"""Problems and models in the files that users already have.

- `problems` and `export` hold the two public calls, which read and write files.
- `sbml` reads an SBML or Antimony file into a `Network`, and builds an ODE or a DAE of it.
- `network` builds that model for a set of experiments, and makes a problem's component of it.
- `petab` reads PEtab's tables. `parameter_table` and `observable_table` read jaxfit's simpler ones.
"""
