"""The cost of a gradient as a multiple of a value's, as the number of parameters grows.

The model is a synthetic stiff reaction network, whose equations stay the same.
"""

import functools

from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.simulation.reaction_network import ReactionNetwork

MEMBERS = 32


def main() -> None:
    options = harness.start(harness.make_parser(__doc__, cap=300))
    report = Report("gradient_cost", options.quick)
    states, counts = (10, [30]) if options.quick else (30, [3, 10, 30, 90])
    report.say(f"{states} states, and {MEMBERS} members that have the same rate constants in every row.")
    factors = ReactionNetwork(states, 1).population(MEMBERS)["k0"]
    for count in counts:
        problem = ReactionNetwork(states, count).problem()
        points = dict.fromkeys(problem.parameters, factors)
        values = functools.partial(problem.evaluate, points)
        gradients = functools.partial(problem.evaluate, points, gradient=True)
        contestants = {
            "value": functools.partial(harness.cpu_seconds, values),
            "gradient": functools.partial(harness.cpu_seconds, gradients),
        }
        seconds = harness.best_times(contestants, rounds=6)  # the first round compiles
        report.row(
            {
                "parameters": count,
                "value, ms a member": 1e3 * seconds["value"] / MEMBERS,
                "gradient, ms a member": 1e3 * seconds["gradient"] / MEMBERS,
                "ratio": seconds["gradient"] / seconds["value"],
                "failed": sum(failure is not None for failure in gradients().failure),
            }
        )
