"""One run of each contestant on a BBOB function, at equal settings."""

import contextlib
import functools
import importlib
import itertools
import sys
import warnings
from typing import Any

import jax
import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.peers.environment import PEERS_FOLDER
from jaxfit.algorithms.base import Ending, ProblemTraits, Reply
from jaxfit.algorithms.registry import build_algorithm
from jaxfit.core.parameters import declare
from jaxfit.core.space import search_space

PEER_PACKAGES = PEERS_FOLDER / "optimisers"
TARGETS = 10.0 ** np.arange(1, -9, -1)  # above the optimum
BOUND, SIGMA, RESTARTS = 5.0, 0.2, 9  # as in the published runs of IPOP-CMA-ES; sigma is a share of the box
MEMBERS_PER_PARAMETER, MUTATION, CROSSOVER = 10, 0.6, 0.9
RESTART_SD = TARGETS[-1] / 100  # on both sides, DE begins anew when its values have this SD


def import_peer(name: str) -> Any:
    """Imports one of the other optimisers, which are installed in a folder of their own."""
    if str(PEER_PACKAGES) not in sys.path:
        sys.path.append(str(PEER_PACKAGES))
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(name)
    except ModuleNotFoundError:
        install = f"{sys.executable} -m pip install --no-deps -t {PEER_PACKAGES} -r {PEER_PACKAGES}.txt"
        sys.exit(f"{name} is missing: {install}")


class RunFinished(Exception):
    """Ends a contestant, once it has met the last target or used up the budget."""


class BbobRun:
    """The objective of one run on one instance of a function. `hits` holds when each target was first met."""

    def __init__(self, function: int, instance: int, dimension: int, budget: int) -> None:
        self._problem = import_peer("ioh").get_problem(function, instance, dimension)
        self._optimum, self.dimension, self._budget = self._problem.optimum.y, dimension, budget
        self.evaluations = 0
        self.hits: list[int] = []

    def __call__(self, points: Any) -> np.ndarray:
        values = np.array(self._problem(np.asarray(points)[: self._budget - self.evaluations].tolist()))
        for target in TARGETS[len(self.hits) :]:
            if values.min() - self._optimum > target:
                break
            self.hits.append(self.evaluations + 1 + int(np.argmax(values - self._optimum <= target)))
        self.evaluations += len(values)
        if len(self.hits) == len(TARGETS) or self.evaluations >= self._budget:
            raise RunFinished
        return values


def run_contestant(contestant: Any, run: BbobRun, seed: int) -> BbobRun:
    """Runs a contestant to the end of the run. If it stops early, it is restarted with another seed."""
    with contextlib.suppress(RunFinished):
        for attempt in itertools.count(1):
            contestant(run, 1000 * seed + attempt)
    return run


def pycma(run: BbobRun, seed: int) -> None:
    rng = np.random.default_rng(seed)
    import_peer("cma").fmin2(
        None,
        lambda: rng.uniform(-BOUND, BOUND, run.dimension),
        2 * BOUND * SIGMA,
        {"bounds": [-BOUND, BOUND], "seed": seed, "verbose": -9, "eval_final_mean": False},
        restarts=RESTARTS,
        parallel_objective=lambda points: run(points).tolist(),
    )


def scipy_de(run: BbobRun, seed: int) -> None:
    differential_evolution(
        lambda columns: run(columns.T),
        [(-BOUND, BOUND)] * run.dimension,
        strategy="rand1bin",
        popsize=MEMBERS_PER_PARAMETER,
        mutation=MUTATION,
        recombination=CROSSOVER,
        maxiter=10**9,
        tol=0,  # its default is relative to the offset, and ends a run far from the targets
        atol=RESTART_SD,
        polish=False,
        updating="deferred",
        vectorized=True,
        rng=seed,
    )


def jaxfit_cmaes(run: BbobRun, seed: int, **settings: Any) -> None:
    _ask_and_tell("cmaes", {"sigma": SIGMA, "restarts": RESTARTS} | settings, run, seed)


def jaxfit_de(run: BbobRun, seed: int) -> None:
    population = MEMBERS_PER_PARAMETER * run.dimension
    settings = {"population": population, "mutation_factor": MUTATION, "crossover_rate": CROSSOVER}
    settings |= {"strategy": "rand1", "boundary": "redraw", "tolerance": 1e-16}
    _ask_and_tell(
        "de", settings, run, seed, has_converged=lambda state: np.std(np.array(state.values)) <= RESTART_SD
    )


def _ask_and_tell(
    name: str, settings: dict[str, Any], run: BbobRun, seed: int, has_converged: Any = None
) -> None:
    """Drives the algorithm directly, so that it is counted like the peers, without `fit`'s final checks."""
    with jax.enable_x64(True):
        begin, step = _programs(build_algorithm(name, settings, None, ProblemTraits()), run.dimension)
        state, request = begin(seed)
        ending = Ending.RUNNING
        while int(ending) == Ending.RUNNING:
            x, active = np.array(request.values.x), np.array(request.values.active)
            values = np.full(len(x), np.inf)
            if active.any():
                values[active] = run(x[active])
            state, request, ending = step(state, request, values)
            if has_converged and has_converged(state):
                return


@functools.cache
def _programs(method: Any, dimension: int) -> tuple[Any, Any]:
    space = search_space(declare({f"x{index}": (-BOUND, BOUND) for index in range(dimension)}))[0]

    def step(state: Any, request: Any, values: Any) -> Any:
        state = method.tell(state, space, request, Reply(values))
        return *method.ask(state, space), method.outcome(state).ending

    begin = jax.jit(lambda seed: method.ask(method.init(jax.random.key(seed), space), space))
    return begin, jax.jit(step, donate_argnums=0)
