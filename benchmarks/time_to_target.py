"""Time to the published target on the real gap-gene data, beside the prototype's multistart."""

import math
import statistics
import tempfile
import time
from typing import Any

import numpy as np

import harness
from report import Report

TARGET = 108330
MOST_SECONDS = 90  # of one fit


class Multistart:
    """The prototype, run in slices between jaxfit's runs. Its compilation is not counted."""

    def __init__(self) -> None:
        self._descend = harness.prototype("gap_gene_multistart").descend
        self._draw = harness.prototype("gap_gene_lanes").random_circuits
        self._rng = np.random.default_rng(0)
        self.starts, self.hits, self.seconds = 0, 0, 0.0
        self._search()

    def _search(self) -> float:
        return self._descend(self._draw(self._rng, 1)[0])[0]

    def run_until(self, seconds: float) -> None:
        while self.seconds < seconds:
            began = time.process_time()
            self.hits += bool(self._search() <= TARGET)
            self.starts += 1
            self.seconds += time.process_time() - began


def fit(seed: int, cache: str) -> dict[str, Any]:
    options = "--target", TARGET, "--seed", seed, "--max-time", MOST_SECONDS
    found = harness.run_jaxfit("fit", "gap-gene", "--data", harness.CIRCUIT_FILE, *options, cache=cache)
    return {
        "stopped": found["stop_reason"],
        "value": found["best_value"],
        "evaluations": found["evaluations"],
        "search s": found["seconds"] - found["compile_seconds"],
        "command s": found["command_seconds"],
    }


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--cold", type=int, default=3, help="how many seeds also run with an empty cache")
    options = harness.start(parser)
    seeds, slice_seconds = (1, 1) if options.quick else (10, 8)
    report, prototype = Report("time_to_target", options.quick), Multistart()
    runs: dict[str, list[dict[str, Any]]] = {"empty": [], "warm": []}
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(seeds):
            # Seed 0 fills the cache that all warm runs use.
            caches = {"empty": f"{folder}/{seed}"} if seed < max(options.cold, 1) else {}
            for state, cache in (caches | {"warm": f"{folder}/0"}).items():
                runs[state].append(fit(seed, cache))
                report.row({"seed": seed, "cache": state} | runs[state][-1])
            prototype.run_until((seed + 1) * slice_seconds)
    report.row(
        {
            "reached the target": f"{sum(run['stopped'] == 'target' for run in runs['warm'])} of {seeds}",
            "mean search s": statistics.mean(run["search s"] for run in runs["warm"]),
            "prototype's hits": f"{prototype.hits} of {prototype.starts}",
            "prototype's CPU s a hit": prototype.seconds / prototype.hits if prototype.hits else math.inf,
            **{
                f"median command s, {state} cache": statistics.median(run["command s"] for run in own)
                for state, own in runs.items()
            },
        }
    )


if __name__ == "__main__":
    main()
