"""The time of one evaluation of rnap at the size of Holck's thesis: 30 sequences of 100 runs.

rnap has stand-ins for the thesis's energies and sequences, so the times compare only in order of magnitude.
"""

import functools

import jaxfit
from benchmarks.common import harness
from benchmarks.common.report import Report


def main() -> None:
    options = harness.start(harness.make_parser(__doc__, cap=120), JAXFIT_CACHE="")
    report, problem = Report("rnap_time", options.quick), jaxfit.models.rnap()
    report.say(problem.note)
    report.say(f"The first evaluation, which compiles, takes {harness.cpu_seconds(problem.evaluate):.2g} s.")
    points = {
        "Table 5.1": {},
        "middle of the bounds": dict.fromkeys(problem.parameters, 1.5),
        "fastest trigger loop": {"k_TL_omega": 3.0},
    }
    for name, point in points.items():
        evaluate = functools.partial(problem.evaluate, point)
        seconds = min(harness.cpu_seconds(evaluate) for _ in range(1 if options.quick else 5))
        report.row({"point": name, "value": evaluate().value, "seconds": seconds})
