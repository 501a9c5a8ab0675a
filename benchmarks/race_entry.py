"""One search by jaxfit: PROBLEM TARGET LIMIT SEED. It prints the best value and the seconds of search."""

import json
import sys

import jaxfit


def main(path: str, target: str, limit: str, seed: str) -> None:
    problem = jaxfit.read_problem(path)
    jaxfit.fit(problem, max_evals=1, progress=False)  # it compiles, which `max_time` would count
    found = jaxfit.fit(problem, target=float(target), max_time=float(limit), seed=int(seed), progress=False)
    print(json.dumps([found.best_value, found.seconds - found.compile_seconds]))


if __name__ == "__main__":
    main(*sys.argv[1:])
