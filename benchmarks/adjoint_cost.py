"""The cost of a gradient against the number of parameters, on one stiff reaction network."""

import functools

import numpy as np

import harness
from reaction_network import Network
from report import Report

MEMBERS = 32


def main() -> None:
    options = harness.start(harness.arguments(__doc__, cap=300))
    report = Report("adjoint_cost", options.quick)
    states, counts = (10, [30]) if options.quick else (30, [3, 10, 30, 90])
    report.say(f"{states} states, and {MEMBERS} members that have the same rate constants in every row.")
    factors = Network(states, 1).population(MEMBERS)["k0"]
    for count in counts:
        problem = Network(states, count).problem()
        evaluate = functools.partial(problem.evaluate, dict.fromkeys(problem.parameters, factors))
        calls = {
            want: functools.partial(evaluate, gradient=want == "gradient") for want in ("value", "gradient")
        }
        contestants = {want: functools.partial(harness.cpu_seconds, call) for want, call in calls.items()}
        seconds = harness.least_seconds(contestants, 6)  # the first round compiles
        row = {f"{want}, ms a member": 1e3 * own / MEMBERS for want, own in seconds.items()}
        failed = np.count_nonzero([failure is not None for failure in calls["gradient"]().failure])
        report.row(
            {"parameters": count, **row, "ratio": seconds["gradient"] / seconds["value"], "failed": failed}
        )


if __name__ == "__main__":
    main()
