"""What all benchmarks share: options, pinning to cores, a time cap, the reference files, and fair timing."""

import argparse
import faulthandler
import importlib
import json
import multiprocessing
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any

ROOT = Path(__file__).resolve().parents[2]  # of the repository
# The reference files are data and independently computed values, which jaxfit may not redistribute.
SHARED = Path(os.environ.get("JAXFIT_SHARED", ROOT.parent / "shared")).resolve()
CIRCUIT_FILE = SHARED / "gap_gene" / "dm_hkgn53_wls_5_003"  # the real gap-gene data


def make_parser(description: str | None, cap: float = 900) -> argparse.ArgumentParser:
    """A parser with the options that every benchmark has. `cap` is the default of `--cap`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run a small sample, whose figures mean little")
    parser.add_argument("--cap", type=float, default=cap, help="give up after this many seconds")
    return parser


def start(parser: argparse.ArgumentParser, **environment: str) -> argparse.Namespace:
    """Parses the options, and continues with these environment variables, on one core or on `--cores`.

    Libraries start their threads and read their settings on import. So where the cores or the environment
    must change, the whole command starts again, and this call returns only in the new process.
    """
    options = parser.parse_args()
    if not SHARED.is_dir():
        parser.error(f"the reference files are not in {SHARED}: set JAXFIT_SHARED to their folder")
    allowed_cores = sorted(os.sched_getaffinity(0))
    core_count = vars(options).get("cores", 1)
    if not 1 <= core_count <= len(allowed_cores):
        parser.error(f"--cores must be from 1 to {len(allowed_cores)}")
    if len(allowed_cores) > core_count or not environment.items() <= os.environ.items():
        os.sched_setaffinity(0, allowed_cores[:core_count])
        os.execve(sys.executable, sys.orig_argv, os.environ | environment)
    give_up_after(options.cap)
    return options


def give_up_after(seconds: float) -> None:
    """Ends this process after so many seconds. Unlike a signal handler, this interrupts compiled code too."""
    faulthandler.dump_traceback_later(seconds, exit=True)


def collection_file(author: str) -> Path:
    """The YAML file of a problem of the PEtab benchmark collection, such as `Boehm`."""
    for path in SHARED.glob(f"petab_collection/{author}_*/*.yaml"):
        return path
    sys.exit(f"There is no problem {author!r} in {SHARED / 'petab_collection'}.")


def import_prototype(name: str) -> ModuleType:
    """Imports a module of the reference files' folder `prototypes`, without writing bytecode there."""
    folder = str(SHARED / "prototypes")
    previous_setting = sys.dont_write_bytecode
    sys.path.insert(0, folder)
    sys.dont_write_bytecode = True
    try:
        return importlib.import_module(name)
    finally:
        sys.dont_write_bytecode = previous_setting
        sys.path.remove(folder)


def cpu_seconds(call: Callable[[], Any]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def best_times(contestants: Mapping[Any, Callable[[], float]], rounds: int) -> dict[Any, float]:
    """The shortest time of each contestant, which is a call that returns its own seconds.

    The contestants take turns, so that a slow spell of the machine hits them all.
    """
    times: dict[Any, list[float]] = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, run in contestants.items():
            times[name].append(run())
    return {name: min(seconds) for name, seconds in times.items()}


def peak_megabytes() -> float:
    """The peak resident memory of this process. `getrusage` would count its parent's memory too."""
    kibibytes = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]
    return int(kibibytes) * 1024 / 1e6


def fresh_process(cap: float, cores: Collection[int] | None = None) -> ProcessPoolExecutor:
    """A new process, for a measurement that depends on how its process began.

    It may use only `cores` from its first instruction on, and ends after `cap` seconds.
    """
    process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), give_up_after, (cap,))
    parent_cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores or parent_cores)
    try:
        process.submit(int).result()  # any call starts the worker, which inherits the cores
    finally:
        os.sched_setaffinity(0, parent_cores)
    return process


def run_jaxfit(*arguments: Any, timeout: float = 120, variables: Mapping[str, str] = {}) -> dict[str, Any]:
    """Runs the command `jaxfit`. Returns its JSON, with the process's wall time as `command_seconds`."""
    command = [sys.executable, "-m", "jaxfit", *map(str, arguments), "--json"]
    environment, began = os.environ | dict(variables), time.perf_counter()
    process = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=timeout)
    seconds = time.perf_counter() - began
    if not process.stdout:
        raise RuntimeError(f"{' '.join(command)} ended with status {process.returncode}:\n{process.stderr}")
    return json.loads(process.stdout) | {"command_seconds": seconds}
