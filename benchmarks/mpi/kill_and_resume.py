"""Whether a run that is killed at random moments and resumed ends exactly like one that was never stopped.

The run is synchronous, one of its ranks gets SIGKILL, and it is resumed on 1 or 2 ranks. A quarter of the
moments fall while the job starts, and the others while it searches. During the search, SIGUSR1 keeps it
saving, so that many kills hit a checkpoint as it is written. The status is 1 if a result differs.
"""

import contextlib
import os
import random
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.mpi import launcher

FIT = ["-m", "jaxfit", "fit", "phosphorelay", "--islands", 4, "--json", "--algorithm", "de"]
FIT += ["--set", "strategy=rand2", "--set", "mutation_factor=1.5"]  # so that it does not converge
MAX_SEARCH_SECONDS = 1.5  # from a job's first checkpoint to its kill
SAVE_INTERVAL = 0.05  # seconds


def rank_pids(pid: int) -> list[int]:
    """The ranks of the launcher with this process id, which are those of its descendants without children."""
    threads = Path(f"/proc/{pid}/task").iterdir()
    children = [int(child) for thread in threads for child in (thread / "children").read_text().split()]
    return [rank for child in children for rank in rank_pids(child)] if children else [pid]


def wait_to_kill(job: subprocess.Popen, checkpoint: Path, max_seconds: float, after_saving: float) -> bool:
    """Waits `max_seconds`, or `after_saving` from the job's first checkpoint. Tells if it still runs."""

    def modified_at() -> int:
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0

    initial_stamp, deadline = modified_at(), time.perf_counter() + max_seconds
    while job.poll() is None and time.perf_counter() < deadline:
        if modified_at() != initial_stamp:
            deadline = min(deadline, time.perf_counter() + after_saving)
            with contextlib.suppress(OSError):  # it may have ended
                os.kill(rank_pids(job.pid)[-1], signal.SIGUSR1)
        time.sleep(min(SAVE_INTERVAL, max(deadline - time.perf_counter(), 0)))
    return job.poll() is None


def main() -> bool:
    parser = harness.make_parser(__doc__)
    parser.add_argument("--kills", type=int, default=20, help="the number of kills")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the random moments")
    parser.add_argument("--max-evals", type=int, default=80_000, help="the budget of the run")
    options = parser.parse_args()
    report, rng = Report("kill_and_resume", options.quick, cores="All cores"), random.Random(options.seed)
    total_kills = 1 if options.quick else options.kills
    fit = [*FIT, "--max-evals", options.max_evals // 6 if options.quick else options.max_evals]

    began = time.perf_counter()
    expected = launcher.read_json(launcher.start_job(launcher.unpinned(1), *fit))
    start_up_seconds = time.perf_counter() - began - expected["seconds"] + expected["compile_seconds"]

    kills, runs, same_runs = 0, 0, 0
    while kills < total_kills:  # a run may end before all kills are made, and then another begins
        runs += 1
        with tempfile.TemporaryDirectory() as parent:
            folder = Path(parent, "run")
            checkpoint = folder / "checkpoint.npz"
            while True:
                # A command that is killed in its first instant has not yet stored what it was asked to do.
                can_resume = (folder / "run.json").exists()
                command = (
                    ["-m", "jaxfit", "resume", folder, "--json"] if can_resume else [*fit, "--out", folder]
                )
                ranks, began = rng.choice([1, 2]), time.perf_counter()
                job = launcher.start_job(launcher.unpinned(ranks), *command)
                kills_start_up = rng.random() < 1 / 4
                max_seconds = rng.uniform(0.1, 1) * start_up_seconds if kills_start_up else options.cap
                after_saving = rng.uniform(0, MAX_SEARCH_SECONDS)
                if kills == total_kills or not wait_to_kill(job, checkpoint, max_seconds, after_saving):
                    break
                os.kill(rng.choice(rank_pids(job.pid)), signal.SIGKILL)
                killed_at = time.perf_counter()
                kills += 1
                job.communicate(timeout=60)
                row = {"kill": kills, "ranks": ranks, "after s": killed_at - began}
                row["job ends in s"] = time.perf_counter() - killed_at
                row["evaluations saved"] = jaxfit.load(folder).evaluations if checkpoint.exists() else None
                report.row(row)
            # A late SIGUSR1 can end a job that has finished its search before it prints, so read the folder.
            job.communicate(timeout=options.cap)
            result = jaxfit.load(folder)
        same_runs += all(
            getattr(result, key) == expected[key] for key in ("best_parameters", "best_value", "evaluations")
        )
    report.say(
        f"After {kills} kills, {same_runs} of {runs} runs end exactly as the one that was never stopped."
    )
    return same_runs != runs
