"""The loop of a search. From the outside in:

- `loop`: the whole search, with its stages and the fresh estimate of a noisy objective.
- `rounds`: one stage, whose islands work, meet and migrate until a budget is met.
- `local_islands` and `island`: the islands of this rank, and the state of one.
- `generations` and `migration`: the compiled steps of an island. `exchange` carries the migrants.
- `record`: what all islands have found, from which a result and a checkpoint are made.
"""
