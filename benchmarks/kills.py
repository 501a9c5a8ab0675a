"""A synchronous run is killed with SIGKILL at random moments, and resumed on 1 or 2 ranks each time."""

import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness
import jaxfit
import on_ranks
from report import Report


def ranks_of(process: int) -> list[int]:
    """The launcher's descendants that have none of their own."""
    tasks = Path(f"/proc/{process}/task").iterdir()
    children = [int(own) for task in tasks for own in (task / "children").read_text().split()]
    return [rank for child in children for rank in ranks_of(child)] if children else [process]


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0, help="of the moments")
    options = parser.parse_args()
    report, chance = Report("kills", options.quick, cores="All cores"), random.Random(options.seed)
    fit = ["-m", "jaxfit", "fit", "gap-gene", "--data", harness.CIRCUIT_FILE, "--islands", 4, "--json"]
    fit += ["--algorithm", "de", "--max-evals", 60_000] if options.quick else ["--max-evals", 400_000]
    on_ranks.printed(on_ranks.started([[]], *fit[:-1], 20_000))  # so that the cache is warm
    began, whole = time.perf_counter(), on_ranks.printed(on_ranks.started([[]], *fit))
    longest = whole["compile_seconds"] + (time.perf_counter() - began - whole["compile_seconds"]) / 4
    kills, runs, same = 0, 0, 0
    while kills < (1 if options.quick else options.kills):
        with tempfile.TemporaryDirectory() as place:
            folder, runs = Path(place, "run"), runs + 1
            words = [*fit, "--out", folder]
            while True:
                ranks, moment = chance.choice([1, 2]), chance.uniform(0.1, 1.3) * longest
                job = on_ranks.started([[]] * ranks, *words)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    job.wait(moment if kills < (1 if options.quick else options.kills) else None)
                    break
                os.kill(chance.choice(ranks_of(job.pid)), signal.SIGKILL)
                killed, _ = time.perf_counter(), job.communicate(timeout=60)
                kills, words = kills + 1, ["-m", "jaxfit", "resume", folder, "--json"]
                row = {
                    "kill": kills,
                    "ranks": ranks,
                    "after s": moment,
                    "job ends in s": time.perf_counter() - killed,
                }
                report.row(row | {"evaluations saved": jaxfit.load(folder).evaluations})
            result = on_ranks.printed(job)
        same += all(result[key] == whole[key] for key in ("best_parameters", "best_value", "evaluations"))
    report.say(f"After {kills} kills, {same} of {runs} runs end exactly as the one that was never stopped.")
    sys.exit(same != runs)


if __name__ == "__main__":
    main()
