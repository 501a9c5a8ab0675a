"""One search by a peer, which goes on until it is ended. It runs in the peers' environment.

It prints a line of JSON as the search begins, and one for each value that is its process's best so far. The
first line is `null` if the search is `expert`, and that has no setting for the problem.
"""

import argparse
import json
import logging
import math
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pypesto
import pyscat
from expert_settings import expert_problem
from pypesto import optimize
from pypesto_worker import import_problem

_UNLIMITED_SECONDS = 1e6  # seconds


def multistart(problem: pypesto.Problem, cores: int, seed: int) -> None:
    process = 0
    for number in range(1, cores):
        if os.fork() == 0:  # in the child
            process = number
            break
    np.random.seed([seed, process])
    while True:
        optimize.minimize(problem, optimize.FidesOptimizer(verbose=0), n_starts=100, progress_bar=False)


def ess(problem: pypesto.Problem, cores: int, seed: int) -> None:
    # The size of the reference set is that of Egea et al. (2010).
    size = 2 * math.ceil((1 + math.sqrt(1 + 40 * problem.dim)) / 4)
    pyscat.ESSOptimizer(
        dim_refset=size,
        local_optimizer=pyscat.SacessFidesFactory(fides_kwargs={"verbose": 0}),
        n_threads=cores if cores > 1 else None,
        max_walltime_s=_UNLIMITED_SECONDS,
    ).minimize(problem)


def sacess(problem: pypesto.Problem, cores: int, seed: int) -> None:
    """It needs two workers, which share one core if they must. They seed themselves."""
    search = pyscat.SacessOptimizer(
        problem, max(cores, 2), max_walltime_s=_UNLIMITED_SECONDS, mp_start_method="fork"
    )
    search.set_local_optimizer(pyscat.SacessFidesFactory(fides_kwargs={"verbose": 0}))
    search.minimize()


SEARCHES = {"fides": multistart, "expert": multistart, "ess": ess, "sacess": sacess}


def report_improvements(objective: Any, report_value: Callable[[float], None]) -> None:
    """Patches the objective's class and not the object, because the searches copy their objective."""
    original, best = type(objective).call_unprocessed, math.inf

    def call_unprocessed(self: Any, *arguments: Any, return_dict: bool, **options: Any) -> Any:
        nonlocal best
        result = original(self, *arguments, return_dict=return_dict, **options)
        if -math.inf < result.get("fval", math.inf) < best:
            best = float(result["fval"])
            report_value(best)
        return result

    type(objective).call_unprocessed = call_unprocessed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem")
    parser.add_argument("models", help="the folder that keeps compiled models")
    parser.add_argument("--search", choices=SEARCHES, help="without one, it only imports the problem")
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable()
    warnings.simplefilter("ignore")
    output_descriptor = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # the compiler writes there too
    load = expert_problem if options.search == "expert" else import_problem
    problem, began = load(options.problem, options.models), time.perf_counter()
    if problem is None:
        os.write(output_descriptor, b"null\n")
        return

    def report_value(value: float) -> None:
        os.write(output_descriptor, (json.dumps([time.perf_counter() - began, value]) + "\n").encode())

    report_value(math.inf)
    if options.search:
        report_improvements(problem.objective, report_value)
        np.random.seed(options.seed)
        SEARCHES[options.search](problem, options.cores, options.seed)


if __name__ == "__main__":
    main()
