"""Many local searches at once, each in a lane of its own.

A task is a generator. It yields a wish for one search, and is sent where that has ended. So it reads as if it
ran alone, while all lanes take each iteration in one compiled call.
"""

import collections
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.algorithms.base import Batch, Ending
from jaxfit.algorithms.local.descent import TRIALS, Descent, DescentState
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape, Local
from jaxfit.core import device_rule
from jaxfit.core.cards import UNKNOWN_CARD
from jaxfit.core.devices import Placement, placement
from jaxfit.core.errors import InputError
from jaxfit.objective.protocol import ObjectiveTraits
from jaxfit.runtime.evaluators.compiled import Compiled, Setting

MOST_ITERATIONS = 300
_MOST_RETRIES = 3
_ACCURACY = 1e-5  # of a negative log-likelihood
_BUSY_SHARE = 0.5  # of tasks that all begin at once: those under way, in the mean over the iterations
_CPU_LANES = 32
_CPU_ROOM = 2**24  # numbers in the curvatures of all lanes
# Of a GPU's memory, for each number of a curvature. Each trial step takes about four such matrices, and the
# searches may have a quarter of the memory.
_BYTES_FOR_NUMBER = 8 * TRIALS * 4 * 4


class SearchRequest(NamedTuple):
    candidates: list[np.ndarray]  # it begins at the best of them
    pinned: int | None = None  # the coordinate that stays, which is the same in all of them


class Optimum(NamedTuple):
    local: Local  # its value is infinite if no candidate had one
    converged: bool


ProblemTraits = Generator[SearchRequest, Optimum, None]


def persistently(wish: SearchRequest, highest: float = -np.inf) -> Generator[SearchRequest, Optimum, Optimum]:
    """A search that goes on a few times if it runs out of iterations above the value `highest`."""
    found = yield wish
    for _ in range(_MOST_RETRIES):
        if found.converged or found.local.value < highest:
            break
        found = yield SearchRequest([found.local.x], wish.pinned)
    return found


def lanes_for(where: Placement, traits: ObjectiveTraits, searches: int, size: int) -> int:
    """How many of so many `searches`, in `size` dimensions, run side by side."""
    most, room = _CPU_LANES, _CPU_ROOM
    if where.kind != "cpu":
        card = where.card or UNKNOWN_CARD
        # Searches end at different times, so the cards should be full even with one member from each.
        most = len(where.devices) * card.resident_threads // (traits.member_jobs * traits.job_threads)
        room = card.memory // _BYTES_FOR_NUMBER  # GPUs share the simulations, but each holds all searches
    return max(min(searches, most, room // max(size, 1) ** 2), 1)


def work_of_searches(fitted: Fitted, tasks: int, iterations: int) -> device_rule.Work:
    """Of so many `tasks`, of which each takes about so many `iterations`."""
    size, gpus = len(fitted.free), device_rule.find_gpus()
    lanes = lanes_for(gpus, fitted.objective.traits, tasks, size) if gpus else 1
    # An iteration is two batches: the differences for the slopes, and the trial steps.
    members = (size + 1 + TRIALS) / 2
    # Lanes stand idle while the last tasks end.
    busy = max(min(lanes, tasks * _BUSY_SHARE), 1)
    return fitted.work(round(busy * members), 2 * iterations * tasks / busy)


class Searches:
    def __init__(self, landscape: Landscape, lanes: int, iterate: Any = None, setting: Any = None) -> None:
        """`iterate` and `setting` are for an objective that is made from the landscape's."""
        self._landscape, self._iterate = landscape, iterate or iteration
        self._setting = landscape.setting if setting is None else setting
        self._lower, self._upper = jax.device_get(self._setting.space[:2])
        self._lanes = lanes_for(placement(), landscape.objective.traits, lanes, len(self._lower))
        self._candidates = np.tile(np.clip(0, self._lower, self._upper), (self._lanes, TRIALS, 1))
        like = jax.eval_shape(jax.vmap(Descent(0, 0).begin), self._candidates)
        self._searches = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), like)
        self._tolerance = np.float64(1e-10)

    def aim_at(self, nllh: float) -> None:
        """A search's tolerance is a share of its value, and that stands for about this much."""
        self._tolerance = np.clip(_ACCURACY / max(abs(nllh), 1), 1e-12, 1e-6)

    def work(self, tasks: Iterable[ProblemTraits], stops: Callable[[], bool] = lambda: False) -> bool:
        """Whether all have ended. `stops` is asked after each iteration."""
        waiting, lanes = collections.deque(tasks), dict[int, ProblemTraits]()
        pinned, fresh = np.zeros((self._lanes, len(self._lower)), bool), np.zeros(self._lanes, bool)

        def go_on(lane: int, task: ProblemTraits, found: Any) -> None:
            try:
                wish = task.send(found)
            except StopIteration:
                lanes.pop(lane, None)
                return
            lanes[lane], fresh[lane], pinned[lane] = task, True, np.arange(pinned.shape[1]) == wish.pinned
            self._candidates[lane] = np.nan
            self._candidates[lane, : len(wish.candidates)] = np.clip(
                wish.candidates, self._lower, self._upper
            )

        while True:
            for lane in range(self._lanes):
                while waiting and lane not in lanes:
                    go_on(lane, waiting.popleft(), None)
            if not lanes or stops():
                return not lanes
            plan = Plan(self._candidates, fresh, np.isin(np.arange(self._lanes), list(lanes)), pinned)
            self._searches = self._landscape.run(
                self._iterate, self._setting, self._searches, plan, self._tolerance
            )
            fresh[:] = False
            ending = np.asarray(self._searches.outcome.ending)
            for lane in [lane for lane in lanes if ending[lane] != Ending.RUNNING]:
                go_on(lane, lanes[lane], self._optimum(lane, ending[lane]))

    def _optimum(self, lane: int, ending: int) -> Optimum:
        own = self._searches
        arrays = own.outcome.end, own.outcome.value, own.gradient, own.curvature
        x, value, gradient, curvature = (np.array(np.asarray(array)[lane]) for array in arrays)
        return Optimum(Local(x, float(value), gradient, curvature), ending != Ending.MAX_ITERATIONS)

    def descend(self, x: np.ndarray, pinned: int | None = None) -> Local:
        found = []

        def task() -> ProblemTraits:
            found.append((yield SearchRequest([x], pinned)))

        self.work([task()])
        if not np.isfinite(found[0].local.value):
            raise InputError("the problem has no value at the best parameters of the fit")
        return found[0].local


class Plan(NamedTuple):
    """A row for each lane."""

    candidates: Any
    fresh: Any  # whether a search begins
    active: Any
    pinned: Any


def iteration(
    objective: Any, stiff: bool, setting: Setting, searches: DescentState, plan: Plan, tolerance: Any
) -> Any:
    descent, evaluator, space = Descent(tolerance, MOST_ITERATIONS), Compiled(objective, stiff), setting.space
    new = jax.vmap(descent.begin)(plan.candidates)._replace(tight=plan.fresh)
    searches = jax.tree.map(lambda one, old: jnp.where(plan.fresh, one.T, old.T).T, new, searches)
    x, traits = searches.outcome.end, objective.traits
    bounds = jnp.where(plan.pinned, x, space.lower), jnp.where(plan.pinned, x, space.upper)

    def take_derivatives(search: DescentState, derivatives: Any, lower: Array, upper: Array) -> DescentState:
        return descent.take_derivatives(search, derivatives, space._replace(lower=lower, upper=upper))

    wanted = Batch.tight(x, plan.active & searches.wants_derivatives)
    derivatives, evaluation_counts = evaluator.derivatives(
        setting, wanted, exact=traits.is_plain and traits.has_derivatives
    )
    searches = jax.vmap(take_derivatives)(searches, derivatives, *bounds)
    tried = plan.active[:, None] & ~jnp.isnan(searches.trials).any(axis=2)
    reply, more = evaluator.values(
        setting, Batch.tight(searches.trials.reshape(-1, x.shape[1]), tried.ravel())
    )
    take_values = jax.vmap(descent.take_values, (0, 0, None, None))
    return take_values(
        searches, reply.values.reshape(tried.shape), space, jnp.array(-jnp.inf)
    ), evaluation_counts + more


def require_searchable(landscape: Landscape, purpose: str) -> None:
    if landscape.objective.traits.has_constraints:
        raise InputError(
            f"{purpose} takes local searches, which cannot follow the constraints of subject_to. "
            "Sample the problem, or state them as a penalty"
        )
