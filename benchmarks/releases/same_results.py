"""Whether seeded fits and analyses give the same results as in an earlier commit, bit for bit.

The two commits run side by side. In the cases `stored/...`, the earlier commit stops a run half-way, and each
commit resumes a copy of its folder. The status is 1 if any case differs.
"""

import shutil
import tempfile
from pathlib import Path

from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.releases.earlier_commit import Worker, installed, worker_pair

QUICK_CASES = ["algorithm/cmaes", "stored/cmaes"]


def compare_case(name: str, earlier: Worker, current: Worker) -> str:
    """`same`, `differs`, or the error that a commit has raised."""
    with tempfile.TemporaryDirectory() as folder:
        earlier_run, current_run = Path(folder, "earlier"), Path(folder, "current")
        if name.startswith("stored/"):
            reply = earlier.ask(task="begin", case=name, folder=str(earlier_run))
            if "error" in reply:
                return f"the earlier commit raises {reply['error']}"
            shutil.copytree(earlier_run, current_run)
        earlier.send(task="run", case=name, folder=str(earlier_run))
        current.send(task="run", case=name, folder=str(current_run))
        earlier_reply, current_reply = earlier.receive(), current.receive()
    if "error" in current_reply:
        return f"the working tree raises {current_reply['error']}"
    if "error" in earlier_reply:
        return f"the earlier commit raises {earlier_reply['error']}"
    return "same" if earlier_reply == current_reply else "differs"


def main() -> bool:
    parser = harness.make_parser(__doc__, cap=3600)
    parser.add_argument("prefixes", nargs="*", help="run only the cases that begin so, such as algorithm/de")
    parser.add_argument("--commit", default="HEAD", help="the earlier commit; by default the last one")
    options = parser.parse_args()
    harness.give_up_after(options.cap)
    prefixes = tuple(options.prefixes or (QUICK_CASES if options.quick else [""]))
    same = 0
    with installed(options.commit) as folder, worker_pair("results_worker.py", folder) as (earlier, current):
        all_names = current.ask(task="list")
        names = [name for name in all_names if name.startswith(prefixes)]
        if not names:
            parser.error(f"no case begins so; there are {', '.join(all_names)}")
        report = Report("same_results", options.quick, "All cores")
        for name in names:
            verdict = compare_case(name, earlier, current)
            same += verdict == "same"
            report.row({"case": name, "verdict": verdict})
    report.say(f"{same} of {len(names)} cases are the same as in the commit {options.commit}.")
    return same < len(names)
