"""Wall time of one `Problem.evaluate` of a stiff population, on two cores against one."""

import functools
import os
import time

import jaxfit
from benchmarks.common import harness
from benchmarks.common.harness import fresh_process
from benchmarks.common.report import Report
from benchmarks.common.stiff_problems import STIFF_PROBLEMS, populations


@functools.cache
def problem_on(cores: int, name: str) -> jaxfit.Problem:
    return STIFF_PROBLEMS[name].problem().replace(cores=cores)


def wall_seconds(cores: int, name: str, members: int) -> float:
    problem = problem_on(cores, name)
    points = populations(problem, members)["near"]
    began = time.perf_counter()
    problem.evaluate(points)
    return time.perf_counter() - began


def main() -> None:
    parser = harness.make_parser(__doc__, cap=300)
    options = parser.parse_args()
    allowed = sorted(os.sched_getaffinity(0))
    if len(allowed) < 2:
        parser.error("this process may use only one core")
    harness.give_up_after(options.cap)
    report = Report("two_cores", options.quick)
    report.say(f"Against two of its cores, numbers {allowed[0]} and {allowed[1]}.")
    with fresh_process(options.cap, allowed[:1]) as one, fresh_process(options.cap, allowed[:2]) as two:
        processes = {1: one, 2: two}

        def timed(cores: int, name: str, members: int) -> float:
            return processes[cores].submit(wall_seconds, cores, name, members).result()

        for name in ["boehm"] if options.quick else STIFF_PROBLEMS:
            small = STIFF_PROBLEMS[name].members
            for members in [small] if options.quick else [small, 8 * small]:
                contestants = {cores: functools.partial(timed, cores, name, members) for cores in processes}
                seconds = harness.best_times(contestants, 3 if options.quick else 8)  # the first compiles
                times = {"one core ms": 1e3 * seconds[1], "two cores ms": 1e3 * seconds[2]}
                report.row({"case": name, "members": members, **times, "ratio": seconds[1] / seconds[2]})
