"""The intermediate forms of a kernel, from the front end's output to the back ends' input.

- `graph`: every value, as a node in a graph of scalar operations.
- `memory`: the slots in which a job keeps values, and the stores that put nodes there.
- `kernel`: a job's control flow, as steps that store nodes, copy rows and branch. The front end makes it.
- `sparse`: the tables with which loops solve a large linear system.
- `code`: the nodes of each step in the order in which they run. `passes.schedule` makes it.
"""
