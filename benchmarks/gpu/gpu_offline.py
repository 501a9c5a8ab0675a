"""Compiles fits for GPUs that are not there, with XLA and `ptxas`, and counts launches, waits and registers.

Run `scripts/install_cuda_tools.py` first. The status is 1 if a program is not as a GPU needs it.
A problem's kernels are generated once, so only the time in its first row is that of a cold compile.
"""

import functools
import os
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

# The plugin is found when JAX starts, and it must not look for a driver.
sys.path.append(str(Path(sys.prefix, "cuda-tools")))
os.environ["JAX_PLATFORMS"] = "cpu"

from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.gpu import cross_compiling, problems
from benchmarks.gpu.cross_compiling import Assembled, Counts
from benchmarks.gpu.generation import Program, programs_of_a_generation
from benchmarks.gpu.stand_in import H100, RTX_4090, standing_in_for
from jaxfit.core.cards import Card
from jaxfit.core.devices import computing_on
from jaxfit.core.topics import Caveat
from jaxfit.objective.problem import Problem
from jaxfit.sources.problems import BUILT_IN

CARDS = {"H100": H100, "RTX-4090": RTX_4090}
PUBLISHED = ["Boehm", "Elowitz", "Weber", "Zheng", "Bachmann"]
MAX_WAITS = 3  # in a generation, with the one for its status
LIBRARIES = ("cublas", "cusolver", "cudnn", "callback")


@functools.cache
def load_once(name: str) -> Problem:
    """All cards and methods share one problem, and so its synthetic data and its traced model."""
    return problems.load(name).replace(device="gpu")


def compile_program(card: Card, program: Program) -> tuple[Counts, list[Assembled], float]:
    """Its counts, its assembled kernels, and the seconds from tracing to the card's machine code."""
    began = time.perf_counter()
    with mock.patch.dict(os.environ, JAXFIT_CACHE=""):
        text = cross_compiling.compiled_text(card, program.function, *program.arguments)
    seconds = time.perf_counter() - began
    kernels = [cross_compiling.assembled(card, kernel) for kernel in cross_compiling.kernels_in(text)]
    return cross_compiling.counts(text), kernels, seconds + sum(kernel.seconds for kernel in kernels)


def faults_of(part: str, counts: Counts, kernels: list[Assembled]) -> list[str]:
    """What would make this part of a generation slow on a GPU."""
    faults = [f"calls {target}" for target in counts.calls if any(name in target for name in LIBRARIES)]
    if part == "step":
        # A loop waits in each of its turns. The one wait for the status is not in the program.
        return ["waits too often"] if counts.loops or counts.branches + 1 > MAX_WAITS else []
    if counts.loops or counts.branches:
        faults.append("waits for the host")
    return faults if kernels else [*faults, "has no kernel"]


def check(
    report: Report, name: str, card_name: str, algorithm: str, parts: list[str], stiff: bool | None
) -> list[str]:
    """Prints a row for each part of a generation, and returns the faults."""
    card, faults = CARDS[card_name], []
    with standing_in_for(card), computing_on("gpu"):
        programs = programs_of_a_generation(load_once(name), algorithm, stiff=stiff, max_time=600)
        for part in [part for part in parts if part in programs]:
            counts, kernels, seconds = compile_program(card, programs[part])
            faults += [
                f"{name}: the {part} of {algorithm} {fault}" for fault in faults_of(part, counts, kernels)
            ]
            cells = {"problem": name, "card": card_name, "method": algorithm, "part": part}
            cells |= {"launches": counts.launches, "waits": counts.loops + counts.branches}
            for field in ("registers", "spilled_bytes", "shared_bytes"):
                cells[field.replace("_", " ")] = ", ".join(str(getattr(kernel, field)) for kernel in kernels)
            report.row(cells | {"cold compile, s": seconds})
    return faults


def main() -> bool:
    parser = harness.make_parser(__doc__, cap=3600)
    parser.add_argument("problems", nargs="*", help="built-in or published ones; by default many of both")
    parser.add_argument("--cards", nargs="+", choices=CARDS, default=list(CARDS))
    parser.add_argument("--methods", nargs="+", default=["auto"])
    parser.add_argument("--parts", nargs="+", default=["evaluation", "refinement", "step"])
    parser.add_argument(
        "--stiff", action="store_const", const=True, help="even where a fit defers that solver"
    )
    options = parser.parse_args()
    harness.give_up_after(options.cap)
    warnings.simplefilter("error", Caveat)  # a model must not leave generated code
    report, faults = Report("gpu_offline", options.quick, "All cores"), []
    for name in options.problems or (["Boehm"] if options.quick else [*BUILT_IN, *PUBLISHED]):
        for card in options.cards:
            for method in options.methods:
                faults += check(report, name, card, method, options.parts, options.stiff)
    report.say(f"Faults: {'; '.join(faults) or 'none'}.")
    return bool(faults)
