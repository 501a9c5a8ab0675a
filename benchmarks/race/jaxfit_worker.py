"""One search by jaxfit, in a new process. It prints the best value and the seconds of search as JSON.

Its arguments are the problem's file, the target, the limit in seconds, and the seed.
"""

import json
import sys

import jaxfit


def main(path: str, target: str, limit: str, seed: str) -> None:
    problem = jaxfit.read_problem(path)
    jaxfit.fit(problem, max_evals=1, progress=False)  # compiles beforehand, since `max_time` would count that
    result = jaxfit.fit(problem, target=float(target), max_time=float(limit), seed=int(seed), progress=False)
    print(json.dumps([result.best_value, result.seconds - result.compile_seconds]))


if __name__ == "__main__":
    main(*sys.argv[1:])
