"""Compile time, speed, memory and accuracy on stiff reaction networks, and the time to read one from SBML."""

import functools
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxfit
from benchmarks.common import harness
from benchmarks.common.harness import peak_megabytes
from benchmarks.common.report import Report
from benchmarks.simulation.reaction_network import ReactionNetwork
from benchmarks.simulation.rule_network import RuleNetwork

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


def measure_from_file(scaffolds: int, sites: int, solver: str) -> dict[str, float | str]:
    """From an SBML file to the first value. The data are SciPy's levels of the adaptors."""
    network, times = RuleNetwork(scaffolds, sites), np.logspace(-2, 2, 9)
    levels = network.solve_with_scipy(times)
    data = {"time": times} | {name: levels[name] for name in ("A0", "A1", "A2")}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.xml")
        path.write_text(network.sbml())
        began = time.process_time()
        problem = jaxfit.read_problem(path, data, rtol=1e-6, solver=solver)
    read = time.process_time()
    value = problem.evaluate().value
    return {
        "species": len(network.initial),
        "reactions": len(network.reactions),
        "solver": solver,
        "read s": read - began,
        "file to first value s": time.process_time() - began,
        "ms a value": 1e3 * harness.cpu_seconds(problem.evaluate),
        "distance from SciPy": float(np.sqrt(value)),
    }


def main() -> None:
    parser = harness.make_parser(__doc__, cap=300)
    parser.add_argument("--states", type=int, nargs="+", help="by default 50 and 500")
    parser.add_argument("--only-sbml", action="store_true", help="measure only the file of 650 species")
    options = harness.start(parser, JAXFIT_CACHE="")
    report = Report("large_networks", options.quick)
    if not options.only_sbml:
        report.say(f"{MEMBERS} members at rtol 1e-6. The distance is the norm over all measurements.")
        for states in options.states or ([20] if options.quick else [50, 500]):
            report.row({"states": states, **measure(states)})
    if options.only_sbml or not (options.quick or options.states):
        report.say(
            "A rule-based network in SBML. `auto` compiles the explicit solver, and then the stiff one."
        )
        for solver in ("auto", "rodas5p"):
            report.row(measure_from_file(*((1, 2) if options.quick else (5, 3)), solver))
