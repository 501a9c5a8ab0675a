"""The time to the best known fit of published problems, against pyPESTO with AMICI.

jaxfit's default method races pyPESTO's multistart fides, eSS and saCeSS, which are installed if they are
missing. The side `expert` is fides with hierarchical optimisation and adjoints, where those apply. Each run
is saved as it ends and is not made again, so the same command continues a stopped race.
"""

import argparse
import json
from pathlib import Path

from benchmarks.common import harness
from benchmarks.common.report import RESULTS, Report
from benchmarks.race import summary
from benchmarks.race.runs import JAXFIT, PEER_LABELS, RunOutcome, RunSpec, run_jaxfit, run_peer

# The lowest known negative log-likelihoods, from Grein et al. (2026). That of Borghans does not settle as
# the tolerance falls, so it is no sound target.
BEST_KNOWN = {
    "Beer": -61862.932,
    "Blasi": -1090.562,
    "Boehm": 138.222,
    "Brannmark": 141.825,
    "Bruno": -46.688,
    "Chen": 307.654,
    "Crauste": 190.457,
    "Elowitz": -65.635,
    "Fujita": -66.581,
    "Lucarelli": 1681.652,
    "Okuonghae": 373.548,
    "Oliveira": 7904.934,
    "Rahman": 21.153,
    "Raia": 345.310,
    "Sneyd": -319.792,
    "Weber": 296.202,
    "Zheng": -293.714,
}
MARGIN = 0.1  # the target lies this much above the best known value


def parse_problem(argument: str) -> tuple[str, Path, float]:
    """The name, the file and the target of a problem on the command line."""
    if argument in BEST_KNOWN:
        name, path, best = argument, harness.collection_file(argument), BEST_KNOWN[argument]
    else:
        name, _, value = argument.rpartition("=")
        if not Path(name).is_file():
            raise SystemExit(
                f"{argument} is neither FILE.yaml=BEST_VALUE nor one of {', '.join(BEST_KNOWN)}."
            )
        path, best = Path(name).resolve(), float(value)
    return name, path, round(best + MARGIN, 9)  # rounded, so that it equals the target of a saved run


def read_runs(path: Path) -> dict[RunSpec, RunOutcome]:
    outcomes = {}
    if path.exists():
        for row in map(json.loads, path.read_text().splitlines()):
            spec = RunSpec(**{field: row[field] for field in RunSpec._fields})
            outcomes[spec] = RunOutcome(**{field: row[field] for field in RunOutcome._fields})
    return outcomes


def write_runs(path: Path, outcomes: dict[RunSpec, RunOutcome]) -> None:
    lines = [json.dumps(spec._asdict() | outcome._asdict()) + "\n" for spec, outcome in outcomes.items()]
    draft = path.with_suffix(".new")
    draft.write_text("".join(lines))
    draft.replace(path)


def make_parser() -> argparse.ArgumentParser:
    parser = harness.make_parser(__doc__, cap=8 * 3600)
    sides = [JAXFIT, *PEER_LABELS]
    parser.add_argument(
        "problems", nargs="*", help="by first author, or FILE.yaml=BEST_VALUE; by default all"
    )
    parser.add_argument("--sides", nargs="+", choices=sides, default=sides, help="the methods that take part")
    parser.add_argument(
        "--seeds", type=int, default=3, help="the number of runs of each side on each problem"
    )
    parser.add_argument("--peer-seeds", type=int, help="fewer runs of each peer, to save time")
    parser.add_argument("--cores", type=int, default=1, help="the number of cores that each side gets")
    parser.add_argument("--limit", type=float, default=120, help="the seconds of one run")
    parser.add_argument("--afresh", action="store_true", help="make these runs again, though they are saved")
    parser.add_argument(
        "--warm", action="store_true", help="let jaxfit keep its cache, to save time in tuning"
    )
    return parser


def main() -> None:
    options = harness.start(make_parser())
    default_problems = ["Boehm"] if options.quick else BEST_KNOWN
    problems = [parse_problem(argument) for argument in options.problems or default_problems]
    paths = {name: path for name, path, _ in problems}
    specs = [
        RunSpec(name, target, options.limit, options.cores, side, seed)
        for seed in range(1 if options.quick else options.seeds)
        for name, _, target in problems
        for side in options.sides
        if side == JAXFIT or seed < (options.peer_seeds or options.seeds)
    ]
    report = Report("race", options.quick, "One core" if options.cores == 1 else f"{options.cores} cores")
    journal = RESULTS / ("race-quick.jsonl" if options.quick else "race.jsonl")
    saved = read_runs(journal)
    if options.afresh:
        saved = {spec: outcome for spec, outcome in saved.items() if spec not in specs}
    outcomes = {}
    for spec in specs:
        if spec not in saved:
            if spec.side == JAXFIT:
                saved[spec] = run_jaxfit(spec, paths[spec.problem], keep_cache=options.warm)
            else:
                plain, path = spec._replace(side="fides"), paths[spec.problem]
                saved[spec] = run_peer(spec, path) or saved.get(plain) or run_peer(plain, path)
            write_runs(journal, saved)
            cells = {"problem": spec.problem, "side": spec.side, "seed": spec.seed}
            report.row(cells | saved[spec]._asdict() | {"best": f"{saved[spec].best:.6g}"})
        outcomes[spec] = saved[spec]
    if options.warm:
        report.say("These figures are for tuning, as jaxfit's cache is warm.")
    summary.tabulate(outcomes, report)
    summary.draw(outcomes, journal.with_suffix(".png"))
