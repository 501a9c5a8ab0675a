"""The worker of `population_speed`, which runs fits of one problem.

Its arguments are those of `timing_worker`.
"""

import functools
import json
import sys
import time
import warnings
from typing import Any

from timing_worker import load_problem

import jaxfit


def timed_fit(problem: jaxfit.Problem, algorithm: str, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    result = jaxfit.fit(problem, algorithm=algorithm, progress=False, **options)
    return result, time.process_time() - began


@functools.cache
def fixed_seconds(problem: jaxfit.Problem, algorithm: str) -> float:
    """The CPU time of a compiled fit of one batch: setting it up, and checking its best value."""
    return min(timed_fit(problem, algorithm, seed=0, max_evals=1)[1] for _ in range(3))


def search(problem: jaxfit.Problem, algorithm: str, is_timed: bool, **options: Any) -> dict[str, float]:
    fixed = fixed_seconds(problem, algorithm) if is_timed else 0
    result, seconds = timed_fit(problem, algorithm, **options)
    if is_timed and result.compile_seconds > 0.3:  # some parts are compiled only once a search needs them
        result, seconds = timed_fit(problem, algorithm, **options)
    return {"seconds": seconds - fixed, "evaluations": result.evaluations, "value": result.best_value}


def main() -> None:
    warnings.simplefilter("ignore")
    problem = load_problem(*sys.argv[1:])
    for line in sys.stdin:
        print(json.dumps(search(problem, **json.loads(line))), flush=True)


if __name__ == "__main__":
    main()
