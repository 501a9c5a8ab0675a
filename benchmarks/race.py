"""The race to the best fit: jaxfit's default against pyPESTO with AMICI, by multistart fides, eSS and saCeSS.

It installs the peers if they are missing. Each run is saved as it ends, and is not made again.
"""

import argparse
import json
from pathlib import Path

import harness
import peer_environment
import race_sides
import race_summary
from race_sides import OURS, PEERS, Finish, Heat
from report import RESULTS, Report

# Negative log-likelihoods, from Grein et al. (2026).
BEST_KNOWN = {
    "Boehm": 138.222,
    "Borghans": -132.008,
    "Brannmark": 141.825,
    "Bruno": -46.688,
    "Crauste": 190.457,
    "Elowitz": -65.635,
    "Fujita": -66.581,
    "Sneyd": -319.792,
    "Weber": 296.202,
    "Zheng": -293.714,
}
MARGIN = 0.1
STORED = peer_environment.PEERS / "stored_race.jsonl"


def problem_named(word: str) -> tuple[str, Path, float]:
    """Its name, its file and its best known value."""
    if word in BEST_KNOWN:
        return word, next(harness.SHARED.glob(f"petab_collection/{word}_*/*.yaml")), BEST_KNOWN[word]
    file, _, value = word.rpartition("=")
    if not Path(file).is_file():
        raise SystemExit(f"{word} is neither FILE.yaml=BEST_VALUE nor one of {', '.join(BEST_KNOWN)}.")
    return file, Path(file).resolve(), float(value)


def saved_in(path: Path) -> dict[Heat, Finish]:
    rows = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {Heat(*map(row.get, Heat._fields)): Finish(*map(row.get, Finish._fields)) for row in rows}


def save(path: Path, finishes: dict[Heat, Finish]) -> None:
    lines = [json.dumps(heat._asdict() | finish._asdict()) + "\n" for heat, finish in finishes.items()]
    draft = path.with_suffix(".new")
    draft.write_text("".join(lines))
    draft.replace(path)


def arguments() -> argparse.ArgumentParser:
    parser, sides = harness.arguments(__doc__, cap=8 * 3600), [OURS, *PEERS]
    parser.add_argument(
        "problems", nargs="*", help="by first author, or FILE.yaml=BEST_VALUE; by default ten"
    )
    parser.add_argument("--sides", nargs="+", choices=sides, default=sides)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cores", type=int, default=1, help="of each side")
    parser.add_argument("--limit", type=float, default=120, help="seconds of search in one run")
    parser.add_argument("--afresh", action="store_true", help="make these runs again, though they are saved")
    parser.add_argument("--stored", action="store_true", help=f"take the peers' runs from {STORED.name}")
    parser.add_argument(
        "--warm", action="store_true", help="let jaxfit keep its cache, to save time in tuning"
    )
    return parser


def main() -> None:
    options = harness.start(arguments())
    problems = [
        problem_named(word) for word in options.problems or (["Boehm"] if options.quick else BEST_KNOWN)
    ]
    name, paths = "race-quick" if options.quick else "race", {own: path for own, path, _ in problems}
    report = Report("race", options.quick, "One core" if options.cores == 1 else f"{options.cores} cores")
    heats = [
        Heat(own, round(best + MARGIN, 9), options.limit, options.cores, side, seed)
        for seed in range(1 if options.quick else options.seeds)
        for own, _, best in problems
        for side in options.sides
    ]
    journal = RESULTS / f"{name}.jsonl"
    saved, stored = saved_in(journal), saved_in(STORED) if options.stored else {}
    due = [heat for heat in heats if heat.side == OURS or not options.stored]
    if options.afresh:
        saved = {heat: finish for heat, finish in saved.items() if heat not in due}
    for heat in (heat for heat in due if heat not in saved):
        if heat.side != OURS:
            peer_environment.install_if_missing()
        finish = saved[heat] = race_sides.run(heat, paths[heat.problem], cold=not options.warm)
        save(journal, saved)
        cells = {"problem": heat.problem, "side": heat.side, "seed": heat.seed}
        report.row(cells | finish._asdict() | {"best": f"{finish.best:.6g}"})
    finishes = {
        heat: (saved if heat in due else stored)[heat] for heat in heats if heat in due or heat in stored
    }
    if options.stored or options.warm:
        report.say(
            "These figures are for tuning: the peers' runs are stored ones, or jaxfit's cache is warm."
        )
    race_summary.tabulate(finishes, report)
    race_summary.draw(finishes, RESULTS / f"{name}.png")


if __name__ == "__main__":
    main()
