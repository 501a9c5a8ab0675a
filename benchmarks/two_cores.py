"""Wall time of one `Problem.evaluate` of a stiff population, on two cores against one."""

import faulthandler
import functools
import os
import time

import harness
import jaxfit
from fresh_process import fresh_process
from report import Report
from stiff_cases import CASES, populations


@functools.cache
def problem_on(cores: int, name: str) -> jaxfit.Problem:
    return CASES[name].problem().replace(cores=cores)


def wall_seconds(cores: int, name: str, members: int) -> float:
    problem = problem_on(cores, name)
    points = populations(problem, members)["near"]
    began = time.perf_counter()
    problem.evaluate(points)
    return time.perf_counter() - began


def main() -> None:
    parser = harness.arguments(__doc__, cap=300)
    options, allowed = parser.parse_args(), sorted(os.sched_getaffinity(0))
    if len(allowed) < 2:
        parser.error("this process may use only one core")
    faulthandler.dump_traceback_later(options.cap, exit=True)
    report = Report("two_cores", options.quick)
    report.say(f"Against two of its cores, numbers {allowed[0]} and {allowed[1]}.")
    with fresh_process(options.cap, allowed[:1]) as one, fresh_process(options.cap, allowed[:2]) as two:
        processes = {1: one, 2: two}

        def timed(cores: int, name: str, members: int) -> float:
            return processes[cores].submit(wall_seconds, cores, name, members).result()

        for name in list(CASES)[: 1 if options.quick else None]:
            for members in (CASES[name].members, 8 * CASES[name].members)[: 1 if options.quick else None]:
                contestants = {cores: functools.partial(timed, cores, name, members) for cores in processes}
                seconds = harness.least_seconds(contestants, 3 if options.quick else 8)  # the first compiles
                times = {"one core ms": 1e3 * seconds[1], "two cores ms": 1e3 * seconds[2]}
                report.row({"case": name, "members": members, **times, "ratio": seconds[1] / seconds[2]})


if __name__ == "__main__":
    main()
