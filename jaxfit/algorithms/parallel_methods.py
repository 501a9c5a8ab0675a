"""The papers' parallel methods by name: each is a method, and a way for its islands to cooperate."""

from collections.abc import Mapping
from typing import Any, NamedTuple

_MIGRATION = "algorithms.islands.migration:Migration"


class Parallel(NamedTuple):
    summary: str
    method: str
    policy: str | None = _MIGRATION  # without one, the islands are the chains of one search
    settings: Mapping[str, Any] = {}
    of_policy: Mapping[str, Any] = {}


PARALLEL = {
    "asynpde": Parallel(
        "Penas's asynchronous ring of DE islands, with local searches and tabu lists.",
        "de-ls",
        of_policy={"asynchronous": True, "migrants": 2},
    ),
    "cess": Parallel(
        "Scatter searches that all exchange members at fixed intervals.",
        "ess",
        "algorithms.islands.cooperation:CeSS",
    ),
    "acess": Parallel(
        "Scatter searches that pass clear gains along a double ring.",
        "ess",
        "algorithms.islands.cooperation:ACeSS",
    ),
    "sacess": Parallel(
        "Self-adaptive cooperative scatter searches.", "ess", "algorithms.islands.cooperation:SaCeSS"
    ),
    "sacess2": Parallel(
        "As sacess, with more diversity, for integers.", "ess", "algorithms.islands.cooperation:SaCeSS2"
    ),
    "island-de": Parallel(
        "PyBNF's islands of DE, which swap random members.",
        "de",
        settings={"mutation_factor": 0.5, "crossover_rate": 0.5, "inherit": "base"},
        of_policy={
            "topology": "random",
            "migrants": 3,
            "send": "random",
            "replace": "sent",
            "asynchronous": True,
        },
    ),
    "island-es": Parallel(
        "Jostins's islands of evolution strategies.", "es", of_policy={"topology": "random", "interval": 200}
    ),
    "parallel-lam": Parallel(
        "Lam annealing with a chain for each island, which mix their states.", "lam", None
    ),
}
