"""What all benchmarks share: one core, a cap on time, the reference files, and interleaved timing."""

import argparse
import faulthandler
import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

SHARED = Path(os.environ.get("JAXFIT_SHARED", Path(__file__).resolve().parents[2] / "shared")).resolve()
CIRCUIT_FILE = SHARED / "gap_gene" / "dm_hkgn53_wls_5_003"


def arguments(description: str | None, cap: float = 900) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run a small sample, whose figures mean little")
    parser.add_argument("--cap", type=float, default=cap, help="give up after this many seconds")
    return parser


def start(parser: argparse.ArgumentParser, **environment: str) -> argparse.Namespace:
    """Parse the options, and go on with these environment variables, on one core or on `--cores`."""
    options = parser.parse_args()
    if not SHARED.is_dir():
        parser.error(f"the reference files are not in {SHARED}: set JAXFIT_SHARED to their folder")
    cores, wanted = sorted(os.sched_getaffinity(0)), getattr(options, "cores", 1)
    if not 1 <= wanted <= len(cores):
        parser.error(f"--cores must be from 1 to {len(cores)}")
    if len(cores) > wanted or not environment.items() <= os.environ.items():
        # Libraries start their threads and read their settings on import, so the script begins anew.
        os.sched_setaffinity(0, cores[:wanted])
        os.execve(sys.executable, sys.orig_argv, os.environ | environment)
    give_up_after(options.cap)
    return options


def give_up_after(seconds: float) -> None:
    faulthandler.dump_traceback_later(seconds, exit=True)  # unlike a signal, it ends compiled code too


def prototype(name: str) -> Any:
    """A module of the reference files, imported without writing there."""
    folder, before = str(SHARED / "prototypes"), sys.dont_write_bytecode
    sys.path.insert(0, folder)
    sys.dont_write_bytecode = True
    try:
        return importlib.import_module(name)
    finally:
        sys.dont_write_bytecode = before
        sys.path.remove(folder)


def cpu_seconds(call: Callable[[], Any]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def least_seconds(contestants: Mapping[Any, Callable[[], float]], rounds: int) -> dict[Any, float]:
    """Each contestant returns its seconds. They take turns, so that a slow spell hits them all."""
    times = [[run() for run in contestants.values()] for _ in range(rounds)]
    return dict(zip(contestants, map(min, zip(*times, strict=True)), strict=True))


def run_jaxfit(*words: Any, cache: str | None = None, timeout: float = 120) -> dict[str, Any]:
    """What the command prints with --json, and the wall time of its process as `command_seconds`."""
    command = [sys.executable, "-m", "jaxfit", *map(str, words), "--json"]
    environment = os.environ | ({} if cache is None else {"JAXFIT_CACHE": cache})
    began = time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=timeout)
    seconds = time.perf_counter() - began
    if not done.stdout:
        raise RuntimeError(f"{' '.join(command)} ended with status {done.returncode}:\n{done.stderr}")
    return json.loads(done.stdout) | {"command_seconds": seconds}
