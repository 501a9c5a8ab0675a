"""One run of each contestant on a BBOB function, at equal settings."""

import contextlib
import functools
import importlib
import itertools
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import differential_evolution

from jaxfit.algorithms.base import Ending, ProblemTraits, Reply
from jaxfit.algorithms.registry import build_algorithm
from jaxfit.core.parameters import declare
from jaxfit.core.space import search_space

PEERS = Path(__file__).resolve().parent / "peers" / "optimisers"
TARGETS = 10.0 ** np.arange(1, -9, -1)  # above the optimum
BOUND, SIGMA, RESTARTS = 5.0, 0.2, 9  # as in the published runs of IPOP-CMA-ES; sigma is a share of the box
MEMBERS_PER_PARAMETER, MUTATION, CROSSOVER = 10, 0.6, 0.9
LEVEL = TARGETS[-1] / 100  # on both sides, DE begins anew when its values have this SD


def peer(name: str) -> Any:
    if str(PEERS) not in sys.path:
        sys.path.append(str(PEERS))
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(name)
    except ModuleNotFoundError:
        sys.exit(f"{name} is missing: {sys.executable} -m pip install --no-deps -t {PEERS} -r {PEERS}.txt")


class Over(Exception):
    """The last target or the budget is met."""


class Trial:
    """One instance of a function. It notes the evaluation that first meets each target."""

    def __init__(self, function: int, instance: int, dimension: int, budget: int) -> None:
        self._problem = peer("ioh").get_problem(function, instance, dimension)
        self._optimum, self.dimension, self._budget = self._problem.optimum.y, dimension, budget
        self.spent = 0
        self.hits: list[int] = []

    def __call__(self, points: Any) -> np.ndarray:
        values = np.array(self._problem(np.asarray(points)[: self._budget - self.spent].tolist()))
        for target in TARGETS[len(self.hits) :]:
            if values.min() - self._optimum > target:
                break
            self.hits.append(self.spent + 1 + int(np.argmax(values - self._optimum <= target)))
        self.spent += len(values)
        if len(self.hits) == len(TARGETS) or self.spent >= self._budget:
            raise Over
        return values


def run(side: Any, trial: Trial, seed: int) -> Trial:
    """A contestant that stops early begins anew."""
    with contextlib.suppress(Over):
        for attempt in itertools.count(1):
            side(trial, 1000 * seed + attempt)
    return trial


def pycma(trial: Trial, seed: int) -> None:
    random = np.random.default_rng(seed)
    peer("cma").fmin2(
        None,
        lambda: random.uniform(-BOUND, BOUND, trial.dimension),
        2 * BOUND * SIGMA,
        {"bounds": [-BOUND, BOUND], "seed": seed, "verbose": -9, "eval_final_mean": False},
        restarts=RESTARTS,
        parallel_objective=lambda points: trial(points).tolist(),
    )


def scipy_de(trial: Trial, seed: int) -> None:
    differential_evolution(
        lambda columns: trial(columns.T),
        [(-BOUND, BOUND)] * trial.dimension,
        strategy="rand1bin",
        popsize=MEMBERS_PER_PARAMETER,
        mutation=MUTATION,
        recombination=CROSSOVER,
        maxiter=10**9,
        tol=0,  # its default is relative to the offset, and ends a run far from the targets
        atol=LEVEL,
        polish=False,
        updating="deferred",
        vectorized=True,
        rng=seed,
    )


def our_cmaes(trial: Trial, seed: int, **settings: Any) -> None:
    _ask_and_tell("cmaes", {"sigma": SIGMA, "restarts": RESTARTS} | settings, trial, seed)


def our_de(trial: Trial, seed: int) -> None:
    population = MEMBERS_PER_PARAMETER * trial.dimension
    settings = {"population": population, "mutation_factor": MUTATION, "crossover_rate": CROSSOVER}
    settings |= {"strategy": "rand1", "boundary": "redraw", "tolerance": 1e-16}
    _ask_and_tell("de", settings, trial, seed, until=lambda state: np.std(np.array(state.values)) <= LEVEL)


def _ask_and_tell(name: str, settings: dict[str, Any], trial: Trial, seed: int, until: Any = None) -> None:
    with jax.enable_x64(True):
        begin, step = _programs(build_algorithm(name, settings, None, ProblemTraits()), trial.dimension)
        state, request = begin(seed)
        ending = Ending.RUNNING
        while int(ending) == Ending.RUNNING:
            x, active = np.array(request.values.x), np.array(request.values.active)
            values = np.full(len(x), np.inf)
            if active.any():
                values[active] = trial(x[active])
            state, request, ending = step(state, request, values)
            if until and until(state):
                return


@functools.cache
def _programs(method: Any, dimension: int) -> tuple[Any, Any]:
    space = search_space(declare({f"x{index}": (-BOUND, BOUND) for index in range(dimension)}))[0]

    def step(state: Any, request: Any, values: Any) -> Any:
        state = method.tell(state, space, request, Reply(values))
        return *method.ask(state, space), method.outcome(state).ending

    begin = jax.jit(lambda seed: method.ask(method.init(jax.random.key(seed), space), space))
    return begin, jax.jit(step, donate_argnums=0)
