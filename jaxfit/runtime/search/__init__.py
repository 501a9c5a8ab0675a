"""The loop of a search. An island is one algorithm with its own state, and a plain fit has a single one.

From the outside in:

- `loop`: the whole search, with its stages and the fresh estimate of a noisy objective.
- `rounds`: one stage, whose islands search and migrate until the budget is spent.
- `local_islands` and `island`: the islands of this rank, and the state of one.
- `generations` and `migration`: the compiled steps of an island. `exchange` carries the migrants.
- `record`: what all islands have found, from which a result and a checkpoint are made.
"""
