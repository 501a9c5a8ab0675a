"""Compile time, speed, memory and accuracy on stiff reaction networks of 50 and 500 states."""

import functools
import time

import numpy as np

from benchmarks.common import harness
from benchmarks.common.harness import peak_megabytes
from benchmarks.common.report import Report
from benchmarks.simulation.reaction_network import ReactionNetwork

MEMBERS, PARAMETERS = 32, 10


def measure(states: int) -> dict[str, float]:
    network = ReactionNetwork(states, PARAMETERS)
    problem, points = network.problem(), network.population(MEMBERS)
    began = time.process_time()
    values = problem.evaluate(points).value
    first_seconds = time.process_time() - began
    seconds = min(harness.cpu_seconds(functools.partial(problem.evaluate, points)) for _ in range(3))
    return {
        "reactions": len(network.reactions),
        "compile s": first_seconds - seconds,
        "ms a member": 1e3 * seconds / MEMBERS,
        "peak MB so far": peak_megabytes(),
        "failed": int(np.isnan(values).sum()),
        "distance from SciPy": float(np.sqrt(values[0])),
    }


def main() -> None:
    parser = harness.make_parser(__doc__, cap=300)
    parser.add_argument("--states", type=int, nargs="+", help="by default 50 and 500")
    options = harness.start(parser, JAXFIT_CACHE="")
    report = Report("large_networks", options.quick)
    report.say(f"{MEMBERS} members at rtol 1e-6. The distance is the norm over all measurements.")
    for states in options.states or ([20] if options.quick else [50, 500]):
        report.row({"states": states, **measure(states)})
