"""The worker of `against_release`, which times evaluations and fits of one problem.

Its arguments are a PEtab file, or the name of a built-in problem and optionally a file of data.
"""

import json
import sys
import time

import numpy as np

import jaxfit

MEMBERS = 128
MIN_SECONDS = 0.1  # an evaluation is repeated until it has taken this long in all
MAX_FIT_SECONDS = 30


def load_problem(source: str, data: str | None = None) -> jaxfit.Problem:
    if source.endswith(".yaml"):
        return jaxfit.read_problem(source)
    return getattr(jaxfit.models, source.replace("-", "_"))(data)


def points_near_nominal(problem: jaxfit.Problem) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    points = {}
    for name, parameter in problem.parameters.items():
        centre = parameter.nominal
        if centre is None:
            centre = (parameter.lower + parameter.upper) / 2
        points[name] = np.clip(centre * rng.lognormal(0, 0.05, MEMBERS), parameter.lower, parameter.upper)
    return points


def time_evaluation(problem: jaxfit.Problem, points: dict[str, np.ndarray], gradient: bool) -> float:
    times: list[float] = []
    while sum(times) < MIN_SECONDS:
        began = time.process_time()
        problem.evaluate(points, gradient=gradient)
        times.append(time.process_time() - began)
    return min(times)


def time_fit(problem: jaxfit.Problem, seed: int, target: float) -> dict[str, float]:
    """In this process's first fit, `start_up` is the CPU time of importing, reading and compiling."""
    result = jaxfit.fit(problem, seed=seed, target=target, max_time=MAX_FIT_SECONDS, progress=False)
    search = result.seconds - result.compile_seconds
    return {"search": search, "start_up": time.process_time() - search, "evaluations": result.evaluations}


def main() -> None:
    problem = load_problem(*sys.argv[1:])
    points = points_near_nominal(problem)
    for line in sys.stdin:
        request = json.loads(line)
        if "seed" in request:
            reply = time_fit(problem, **request)
        else:
            reply = time_evaluation(problem, points, **request)
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
