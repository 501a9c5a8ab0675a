"""A synchronous run is killed with SIGKILL at random moments, and resumed on 1 or 2 ranks each time.

A quarter of the moments fall while the job starts, and the others while it searches. SIGUSR1 then keeps
it saving, so that many kills hit a checkpoint.
"""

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
from jaxfit.runtime.store.folder import CHECKPOINT
from report import Report

FIT = ["-m", "jaxfit", "fit", "phosphorelay", "--islands", 4, "--json", "--algorithm", "de"]
FIT += ["--set", "strategy=rand2", "--set", "mutation_factor=1.5"]  # so that it does not converge
_SEARCHES_FOR, _SAVES_EVERY = 1.5, 0.05  # seconds


def ranks_of(process: int) -> list[int]:
    """The launcher's descendants that have none of their own."""
    tasks = Path(f"/proc/{process}/task").iterdir()
    children = [int(own) for task in tasks for own in (task / "children").read_text().split()]
    return [rank for child in children for rank in ranks_of(child)] if children else [process]


def lives_until(job: subprocess.Popen, checkpoint: Path, latest: float, after_saving: float) -> bool:
    """Wait for `latest` seconds, or for `after_saving` from the job's first checkpoint."""

    def stamp() -> int:
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0

    before, deadline = stamp(), time.perf_counter() + latest
    while job.poll() is None and time.perf_counter() < deadline:
        if stamp() != before:
            deadline = min(deadline, time.perf_counter() + after_saving)
            with contextlib.suppress(OSError):  # it may have ended
                os.kill(ranks_of(job.pid)[-1], signal.SIGUSR1)
        time.sleep(min(_SAVES_EVERY, max(deadline - time.perf_counter(), 0)))
    return job.poll() is None


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0, help="of the moments")
    parser.add_argument("--max-evals", type=int, default=80_000, help="of the run")
    options = parser.parse_args()
    report, chance = Report("kills", options.quick, cores="All cores"), random.Random(options.seed)
    wanted, evaluations = (1, options.max_evals // 6) if options.quick else (options.kills, options.max_evals)
    fit, began = [*FIT, "--max-evals", evaluations], time.perf_counter()
    whole = on_ranks.printed(on_ranks.started([[]], *fit))
    start = time.perf_counter() - began - whole["seconds"] + whole["compile_seconds"]
    kills, runs, same = 0, 0, 0
    while kills < wanted:
        with tempfile.TemporaryDirectory() as place:
            folder, runs = Path(place, "run"), runs + 1
            while True:
                # Killed in its first instant, a command has not yet written what it was asked.
                is_planned = (folder / "run.json").exists()
                words = (
                    ["-m", "jaxfit", "resume", folder, "--json"] if is_planned else [*fit, "--out", folder]
                )
                ranks, began = chance.choice([1, 2]), time.perf_counter()
                job = on_ranks.started([[]] * ranks, *words)
                latest = chance.uniform(0.1, 1) * start if chance.random() < 1 / 4 else options.cap
                after_saving = chance.uniform(0, _SEARCHES_FOR)
                if kills == wanted or not lives_until(job, folder / CHECKPOINT, latest, after_saving):
                    break
                os.kill(chance.choice(ranks_of(job.pid)), signal.SIGKILL)
                kills, killed = kills + 1, time.perf_counter()
                job.communicate(timeout=60)
                row = {"kill": kills, "ranks": ranks, "after s": killed - began}
                row["job ends in s"] = time.perf_counter() - killed
                saved = jaxfit.load(folder).evaluations if (folder / CHECKPOINT).exists() else None
                report.row(row | {"evaluations saved": saved})
            # A job that has ended its search no longer expects SIGUSR1, so the folder is asked.
            job.communicate(timeout=options.cap)
            result = jaxfit.load(folder)
        same += all(
            getattr(result, key) == whole[key] for key in ("best_parameters", "best_value", "evaluations")
        )
    report.say(f"After {kills} kills, {same} of {runs} runs end exactly as the one that was never stopped.")
    sys.exit(same != runs)


if __name__ == "__main__":
    main()
