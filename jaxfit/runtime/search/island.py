"""One search as the host holds it: its state on the device, how far it may go, and what it has found."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.algorithms.base import Algorithm, Ending, Outcome, population_of
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import restored_tree, tree_by_key
from jaxfit.runtime.search.generations import Point, Run, Status, StepControl
from jaxfit.runtime.search.programs import Programs

_MOST_MOMENTS, _MOST_POINTS = 400, 20


class IslandSummary(NamedTuple):
    """What a result needs of one island. Unlike the state, it has the same form for every method."""

    best: Point
    evaluation_counts: np.ndarray  # of evaluations, by `Failure`
    sensitivities: int
    history: np.ndarray  # [moment, (seconds, evaluations, best value, migrants taken)]
    others: Point  # [point]: earlier bests, the loose candidate and the best members
    table: Outcome | None  # of starts


class Snapshot(NamedTuple):
    account: IslandSummary
    state: dict[str, np.ndarray]  # by the stored keys of its fields


class IslandLimits(NamedTuple):
    """The part of an island's state that the host steers."""

    pause: Any = np.inf  # the generation at which it waits for migrants
    limit: Any = 0.0  # of its evaluations in this round
    dealt_from: Any = np.nan  # the budget of which that is a share
    next_check: Any = 0.0  # evaluations before a noisy objective's target is checked again


def _own_seed(seed: int, number: int) -> np.int64:
    """Random numbers follow from the island's number, and never from the rank."""
    mixed = np.random.SeedSequence([seed, number]).generate_state(1, np.uint64)[0] >> 1
    return np.int64(mixed if number else seed)


class Island:
    def __init__(
        self, number: int, algorithm: Algorithm, programs: Programs, space: Space, seed: int
    ) -> None:
        self.number, self.algorithm, self.programs = number, algorithm, programs
        self.space = (
            space._replace(start=jax.device_put(np.full(space.dimension, np.nan))) if number else space
        )
        self.run, self.posted = programs.begin(_own_seed(seed, number), self.space)
        self.seat: Any = None  # its part of the migration
        self.course = IslandLimits()
        self._orders: tuple[Any, Any] = None, None
        self._history: list[Any] = []
        self._bests: list[Point] = []
        self.status: Status = jax.tree.map(np.array, self.run.status)

    @property
    def evaluations(self) -> int:
        return int(self.status.evaluation_counts.sum())

    @property
    def is_running(self) -> bool:
        return bool(self.status.ending == Ending.RUNNING)

    @property
    def to_pause(self) -> float:
        return self.course.pause - int(self.status.generation) if self.is_running else 0

    def orders(self, common: StepControl) -> StepControl:
        """On the device. They seldom change, and sending them takes half a millisecond."""
        own = common._replace(max_evals=np.float64(self.course.limit), pause=np.float64(self.course.pause))
        if own != self._orders[0]:
            self._orders = own, jax.device_put(own)
        return self._orders[1]

    def look(self, seconds: float) -> None:
        before = self.status.best.value
        self.status = jax.tree.map(np.array, self.run.status)  # a copy, as the next step reuses the memory
        if self.status.best.value != before and math.isfinite(self.status.best.value):
            self._bests = [*self._bests[-_MOST_POINTS:], self.status.best]
            if len(self._history) >= _MOST_MOMENTS:
                self._history = self._history[::2]
            self._history.append(self._moment(seconds))

    def _moment(self, seconds: float) -> tuple[float, ...]:
        taken = 0 if self.seat is None else int(np.asarray(self.seat.taken))
        return seconds, self.evaluations, float(self.status.best.value), taken

    def account(self, seconds: float) -> IslandSummary:
        population = population_of(self.algorithm, self.run.search, quick=True)
        table = jax.tree.map(np.array, self.programs.table(self.run.search))
        return self._account(self._moment(seconds), population, table)

    def known_account(self, seconds: float, table: Outcome | None) -> IslandSummary:
        """As far as the host knows it, for when the device has failed."""
        taken = self._history[-1][-1] if self._history else 0
        return self._account((seconds, self.evaluations, float(self.status.best.value), taken), None, table)

    def _account(self, moment: tuple[float, ...], population: Any, table: Outcome | None) -> IslandSummary:
        status = self.status
        points = [*self._bests, *(zip(*map(np.array, population), strict=True) if population else ())]
        points += [status.candidate] * math.isfinite(status.candidate.value)
        points = sorted(points, key=lambda point: float(point[1]))[: 3 * _MOST_POINTS]
        x, values = np.array([own[0] for own in points]), np.array([own[1] for own in points], float)
        return IslandSummary(
            status.best,
            status.evaluation_counts,
            int(status.sensitivities),
            np.array([*self._history, moment], float),
            Point(x.reshape(-1, self.space.dimension), values),
            table,
        )

    def _state(self) -> dict[str, Any]:
        # The account has the tally, whose codes may change.
        run = self.run._replace(status=self.run.status._replace(evaluation_counts=None, lacks=None))
        return {
            "run": run,
            "posted": self.posted,
            "seat": self.seat,
            "course": IslandLimits(*map(float, self.course)),
            "start": self.space.start,
        }

    def state(self) -> dict[str, np.ndarray]:
        return tree_by_key(self._state(), ".")

    def _stored_state(self, stored: dict[str, np.ndarray]) -> dict[str, Any] | None:
        """This island's state with the stored arrays, or None if one of them has no place in it.

        A field that is newer than the checkpoint keeps its initial value.
        """
        forms = {key: (array.shape, array.dtype) for key, array in self.state().items()}
        if self.posted.step_budget is None:  # only on a GPU does a population's batch have step limits
            stored = {key: array for key, array in stored.items() if key != "posted.most_steps"}
        if not stored or any(forms.get(key) != (array.shape, array.dtype) for key, array in stored.items()):
            return None
        return restored_tree(self._state(), stored, ".")

    def _ended_for_lack_of_budget(self, run: Run) -> bool:
        method: Any = self.algorithm
        if run.status.ending == Ending.RUNNING or getattr(method, "starts", None):
            return False
        patient = method.with_budget(run.search, np.True_) if hasattr(method, "with_budget") else run.search
        pairs = zip(jax.tree.leaves(patient), jax.tree.leaves(run.search), strict=True)
        return any(new is not old and not np.array_equal(new, old) for new, old in pairs)

    def restore(self, snapshot: Snapshot, has_budget: bool) -> bool:
        """False if the state has another form, as that of another release may. The account is kept."""
        account, state = snapshot.account, self._stored_state(snapshot.state)
        fits = state is not None
        if state and not (has_budget and self._ended_for_lack_of_budget(state["run"])):
            self.course = IslandLimits(*map(float, state.pop("course")))
            lacks, state = self.run.status.lacks, jax.device_put(state)
            self.run, self.posted, self.seat = state["run"], state["posted"], state["seat"]
            self.run = self.run._replace(status=self.run.status._replace(lacks=lacks))
            self.space = self.space._replace(start=state["start"])
        elif math.isfinite(account.best.value):
            self.space = self.space._replace(start=jax.device_put(account.best.x))
            seed = _own_seed(int(account.evaluation_counts.sum()), self.number)
            self.run, self.posted = self.programs.begin(seed, self.space)
            if not fits and account.table and hasattr(self.algorithm, "with_table"):
                search = jax.jit(self.algorithm.with_table)(self.run.search, self.space, account.table)
                self.run = self.run._replace(search=search)
        kept = {
            "best": account.best,
            "evaluation_counts": account.evaluation_counts,
            "sensitivities": np.int64(account.sensitivities),
        }
        self.run = self.run._replace(
            status=self.run.status._replace(**jax.device_put(jax.tree.map(np.array, kept)))
        )
        self.status = jax.tree.map(np.array, self.run.status)
        self._history = [moment for moment in account.history[:-1].tolist() if math.isfinite(moment[2])]
        self._bests = [Point(*point) for point in zip(*account.others, strict=True)][:_MOST_POINTS][::-1]
        return fits
