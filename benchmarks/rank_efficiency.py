"""Evaluations a second on the gap-gene data: two ranks beside one, and beside a slow rank or a slow link.

Each rank has a core. A rate counts from the first batch to the last, with waiting and without compiling.
Two searches meet points of unlike cost, so the share of the time in which ranks work is given too.
"""

import json
import statistics
from pathlib import Path
from typing import Any

import harness
import on_ranks
from report import Report

WORKER = Path(__file__).with_name("rank_worker.py")
SLOWING, DELAY = 5, 50  # times, and milliseconds
_DE_RATE, _AUTO_RATE = 1500, 5000  # evaluations a second, roughly, to size the budgets
Variants = dict[str, dict[str, Any]]


def variants(seconds: float, ranks: int, quick: bool) -> Variants:
    """Those of one rank are the baselines of those of two with the same name before the comma."""
    de = {"algorithm": "de", "max_time": seconds}
    found = {
        "de": de,
        "de, asynchronous": de | {"settings": {"islands.asynchronous": True}},
        "one de island": {"algorithm": "de", "islands": 1, "max_evals": int(_DE_RATE * seconds / 2)},
        "auto with max_time (asynchronous)": {"max_time": seconds},
        "auto with max_evals": {"max_evals": int(_AUTO_RATE * seconds * ranks)},
    }
    names = list(found)[: 2 if quick else None]
    return {name: found[name] for name in names if ranks > 1 or "," not in name}


def measured(prefixes: list, chosen: Variants) -> dict[str, list[dict[str, Any]]]:
    return on_ranks.printed(on_ranks.started(prefixes, WORKER, "fits", json.dumps(chosen)))


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--seconds", type=float, default=12, help="of each run")
    parser.add_argument("--rounds", type=int, default=1, help="how often the contestants take turns")
    parser.add_argument(
        "--namespaces", action="store_true", help="also over a slow link; as root, with MPICH"
    )
    options = parser.parse_args()
    report, cores = Report("rank_efficiency", options.quick, cores="Two cores"), on_ranks.pinned(2)
    alone, together = (variants(1 if options.quick else options.seconds, n, options.quick) for n in (1, 2))
    hindered = {name: own for name, own in together.items() if "max_time" in own}
    slow = {f"{name} slowed": own | {"slowing": SLOWING} for name, own in hindered.items()}
    turns = [
        (measured(cores[:1], alone), measured(cores, together | ({} if turn else slow)))
        for turn in range(options.rounds)
    ]

    def mean(ranks: int, name: str, rank: int, figure: str = "rate") -> float:
        return statistics.mean(turn[ranks - 1][name][rank][figure] for turn in turns)

    for name, own in together.items():
        one, shares = mean(1, name.split(",")[0], 0), own.get("islands") == 1
        two = sum(mean(2, name, rank) for rank in range(1 if shares else 2))  # who shares counts all
        working = statistics.mean(mean(2, name, rank, "working") for rank in (0, 1))
        row = {"run": name, "one rank": one, "two ranks": two, "efficiency": f"{two / one / 2:.0%}"}
        report.row(row | {"working": None if shares else f"{working:.0%}"})

    def kept(hindrance: str, name: str, ranks: list[dict[str, Any]]) -> None:
        row = {f"rank {at} keeps": f"{own['rate'] / mean(2, name, at):.0%}" for at, own in enumerate(ranks)}
        report.row({"hindrance": hindrance, "run": name, **row, "rank 0 works": f"{ranks[0]['working']:.0%}"})

    for name in hindered:
        kept(f"rank 1 slowed {SLOWING} times", name, turns[0][1][f"{name} slowed"])
    if options.namespaces:
        with on_ranks.two_hosts(DELAY) as hosts:
            for name, ranks in measured(hosts.each_with(cores), hindered).items():
                kept(f"{DELAY} ms each way", name, ranks)
            report.say(f"{hosts.traffic()} A meeting of the ranks took {1000 * ranks[0]['meeting']:.0f} ms.")


if __name__ == "__main__":
    main()
