"""Compiles fits for GPUs that are not there, with XLA and `ptxas`, and counts launches, waits and registers.

Run `scripts/install_cuda_tools.py` first. The status is 1 if a program is not as a GPU needs it.
"""

import os
import sys
import time
import warnings
from pathlib import Path

# The plugin is found when JAX starts, and it must not look for a driver.
sys.path.append(str(Path(sys.prefix, "cuda-tools")))
os.environ |= {"JAX_PLATFORMS": "cpu", "JAXFIT_CACHE": ""}

import harness
from gpu import offline, problems
from gpu.generation import programs_of_a_generation
from gpu.stand_in import H100, RTX_4090, standing_in_for
from jaxfit.core.devices import computing_on
from jaxfit.core.topics import Caveat
from jaxfit.sources.problems import BUILT_IN
from report import Report

CARDS = {"H100": H100, "RTX-4090": RTX_4090}
PUBLISHED = ["Boehm", "Elowitz", "Weber", "Zheng", "Bachmann"]
MOST_WAITS = 3  # in a generation, with the one for its status
LIBRARIES = ("cublas", "cusolver", "cudnn", "callback")


def compile_program(card, program):
    """Its counts, its assembled kernels, and the seconds from tracing to the card's machine code."""
    began = time.perf_counter()
    text = offline.compiled_text(card, program.function, *program.arguments)
    seconds = time.perf_counter() - began
    kernels = [offline.assembled(card, kernel) for kernel in offline.kernels_in(text)]
    return offline.counts(text), kernels, seconds + sum(kernel.seconds for kernel in kernels)


def faults_of(part, counts, kernels):
    faults = [f"calls {target}" for target in counts.calls if any(name in target for name in LIBRARIES)]
    if part == "step":
        # A loop waits in each of its turns. The one wait for the status is not in the program.
        return ["waits too often"] if counts.loops or counts.branches + 1 > MOST_WAITS else []
    if counts.loops or counts.branches:
        faults.append("waits for the host")
    return faults if kernels else [*faults, "has no kernel"]


def check(report, name, card_name, algorithm, parts, stiff):
    """Prints a row for each part of a generation, and returns the faults."""
    card, faults = CARDS[card_name], []
    with standing_in_for(card), computing_on("gpu"):
        programs = programs_of_a_generation(problems.load(name), algorithm, stiff=stiff, max_time=600)
        for part in filter(programs.__contains__, parts):
            counts, kernels, seconds = compile_program(card, programs[part])
            faults += [
                f"{name}: the {part} of {algorithm} {fault}" for fault in faults_of(part, counts, kernels)
            ]
            cells = {"problem": name, "card": card_name, "method": algorithm, "part": part}
            cells |= {"launches": counts.launches, "waits": counts.loops + counts.branches}
            for column, field in {"registers": 0, "spilled bytes": 1, "shared bytes": 2}.items():
                cells[column] = ", ".join(str(kernel[field]) for kernel in kernels)
            report.row(cells | {"cold compile, s": seconds})
    return faults


def main() -> int:
    parser = harness.arguments(__doc__, cap=3600)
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


if __name__ == "__main__":
    sys.exit(main())
