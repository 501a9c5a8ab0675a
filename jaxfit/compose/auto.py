"""The default search: many local searches side by side, beside one run of CMA-ES (the explorer).

A local search begins at the best of a few random points, a move away from one of the best points so far
(basin hopping), or where the explorer has found something better. One that cannot catch up is dropped.
With a budget or a target, "the best" are those of the present epoch.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms import pool
from jaxfit.algorithms.cmaes import CMAES
from jaxfit.algorithms.descent import TRIALS, Descent
from jaxfit.algorithms.protocol import (
    Abilities,
    Algorithm,
    Batch,
    Ending,
    Outcome,
    Reply,
    Request,
    Task,
    only_if,
)
from jaxfit.compose import epochs, launcher
from jaxfit.compose.ess import EnhancedScatterSearch
from jaxfit.compose.multistart import Multistart
from jaxfit.core.errors import as_count
from jaxfit.core.space import Space

_EXPLORER = CMAES(restarts=2**30, largest_population=256, boundary="bend")
_TABLE_ROWS = 1024
_HOPELESS = 500  # searches that may fail to begin before any point has a value
_HORIZON = 100  # iterations in which a search must be able to reach the best value, at its present pace
_ROUGH_ERROR = 1e-3
_EXACT_SHARE = 0.02  # of the iterations: one costs ten times a rough one, and seldom gains anything
_UNLIMITED = 2**31 - 1


class AutoState(NamedTuple):
    key: Array
    pool: pool.Pool
    launcher: launcher.Launcher
    explorer: Any
    best: Outcome  # of the local searches
    epoch: epochs.Epoch
    handed_over: Array  # the explorer's best value when a local search last began there
    settled: Array  # the best value with which a search has ended
    rough_record: Array  # the best with which one has gone on to the tight tolerance
    credit: Array  # the exact iterations that may be taken now
    begun_then: Array  # the searches begun when that last fell clearly
    first_value: Array
    patient: Array  # whether it goes on for ever
    closing: Array  # whether it has run out of patience, and only waits for the promising searches


@dataclass(frozen=True)
class Auto:
    """Local searches from fresh and from perturbed points, beside CMA-ES. It needs no settings.

    Attributes:
        starts: Stop after this many local searches.
    """

    starts: int | None = None
    _weight: int = 1
    _trials: int = TRIALS
    _explores: bool = True

    abilities: ClassVar[Abilities] = Abilities(integers=True, constraints=True, slopes_from="differences")

    def __post_init__(self) -> None:
        if self.starts is not None:
            object.__setattr__(self, "starts", as_count(self.starts, "starts"))

    def suited_to(self, task: Task) -> Algorithm:
        """Its local searches need slopes, and know neither integers nor constraints."""
        if task.has_slopes and not (task.has_integers or task.has_constraints):
            # On a smooth sum of squares, Gauss-Newton needs few trials, and CMA-ES never catches up with it.
            is_smooth = task.has_residuals and task.has_gradients
            trials = TRIALS // 2 if is_smooth else TRIALS
            return replace(self, _weight=task.weight, _trials=trials, _explores=not is_smooth)
        alone = self.starts is None
        explorer = CMAES(restarts=None if alone else 0, largest_population=256, _patient=alone)
        method = (EnhancedScatterSearch(_patient=alone) if task.has_integers else explorer).suited_to(task)
        return method if alone else Multistart(method, self.starts)

    @property
    def _descent(self) -> Descent:
        return Descent(tolerance=1e-9, max_iterations=300, trials=self._trials, cautious=True)

    def init(self, key: Array, space: Space) -> AutoState:
        key, other = jax.random.split(key)
        rows = self.starts or _TABLE_ROWS
        searches = pool.empty_pool(self._descent, space, pool.slots_for(space, rows, self._weight), rows)
        nothing = jnp.full((), jnp.inf, float)
        return AutoState(
            key=jax.random.key_data(key),
            pool=searches,
            launcher=launcher.idle_launcher(len(searches.numbers), space.dimension),
            explorer=_EXPLORER.init(other, space) if self._explores else None,
            best=jax.tree.map(lambda column: column[0], searches.table),
            epoch=epochs.first_epoch(),
            handed_over=nothing,
            settled=nothing,
            rough_record=nothing,
            credit=jnp.ones(()),
            begun_then=searches.begun,
            first_value=nothing,
            patient=jnp.zeros((), bool),
            closing=jnp.zeros((), bool),
        )

    def with_budget(self, state: AutoState, has_budget: Array) -> AutoState:
        """Given a budget or a target, it does not stop by itself."""
        return state._replace(patient=has_budget)

    def ask(self, state: AutoState, space: Space) -> tuple[AutoState, Request]:
        running = state.best.ending == Ending.RUNNING
        due = running & ~state.closing & state.pool.wants_trials & (state.pool.numbers < 0).any()
        state = only_if(due, lambda state: self._launch(state, space), state)
        trials, slopes, *_ = pool.request(self._at_work(state))
        most_steps = jnp.repeat(state.launcher.most_steps, self._trials)
        if self._explores:
            explorer, (wide, *_) = _EXPLORER.ask(state.explorer, space)
            wide = Batch(wide.x, wide.active & state.pool.wants_trials, jnp.ones_like(wide.rough))
            state, trials = state._replace(explorer=explorer), Batch.joined(trials, wide)
            most_steps = jnp.append(most_steps, jnp.full(len(wide.x), jnp.inf))
        return state, Request(trials, slopes, most_steps=most_steps).only_if(running)

    def _at_work(self, state: AutoState) -> pool.Pool:
        """While other searches go on, an exact one waits for credit before it takes its slopes."""
        searches, own = state.pool, state.pool.searches
        must_wait = (state.credit < 1) & ~state.closing & (self.starts is None)
        waits = own.exact & own.wants_slopes & (must_wait | searches.wants_trials)
        return searches._replace(numbers=jnp.where(waits, -1, searches.numbers))

    def _launch(self, state: AutoState, space: Space) -> AutoState:
        slots, begun, found = len(state.pool.numbers), state.pool.begun, _explored(state)
        key = jax.random.fold_in(jax.random.wrap_key_data(state.key), begun)
        own, candidates = launcher.propose(
            state.launcher, key, state.pool, state.epoch, state.first_value, space
        )
        # The first empty slot takes the user's start, or later the explorer's find, as its only candidate.
        given = (begun == 0) & ~jnp.isnan(space.start).all()
        hands_over = (found.value < state.handed_over) & (found.value <= state.best.value)
        special = jnp.where(given, space.with_start(candidates[0, 0]), found.end)
        alone = jnp.where(jnp.arange(self._trials)[:, None] == 0, special, jnp.nan)
        takes = (given | hands_over) & (jnp.arange(slots) == jnp.argmax(state.pool.numbers < 0))
        candidates = jnp.where(takes[:, None, None], alone, candidates)
        return state._replace(
            pool=pool.launch(self._descent, state.pool, candidates, self.starts or _UNLIMITED),
            launcher=launcher.exempting(own, takes),
            handed_over=jnp.where(hands_over, found.value, state.handed_over),
        )

    def tell(self, state: AutoState, space: Space, request: Request, reply: Reply) -> AutoState:
        assert reply.slopes is not None and request.slopes is not None
        local, running = len(state.pool.numbers) * self._trials, state.best.ending == Ending.RUNNING
        wide = Request(Batch(*(column[local:] for column in request.values)))
        explorer = state.explorer and only_if(
            wide.values.active.any(),
            lambda explorer: _EXPLORER.tell(explorer, space, wide, Reply(reply.values[local:])),
            state.explorer,
        )
        # The tight tolerance is for a search that beats all earlier ones at the rough tolerance, or the
        # refined ones by more than that tolerance explains.
        own = state.pool.searches
        refined = jnp.minimum(jnp.where(own.exact, own.outcome.value, jnp.inf).min(), state.settled)
        worth = jnp.fmax(state.rough_record, refined - _ROUGH_ERROR * abs(refined))
        if reply.steps is not None:
            rows = (column[:local].reshape(-1, self._trials) for column in (reply.values, reply.steps))
            state = state._replace(launcher=launcher.with_steps(state.launcher, own, *rows))
        if self.starts is not None:  # a user who counts the searches also compares them
            worth = jnp.full_like(worth, jnp.inf)
        searches = pool.advance(
            self._descent, self._at_work(state), reply.values[:local], reply.slopes, space, worth
        )._replace(numbers=state.pool.numbers)
        sloped = request.slopes.active
        promoted = jnp.where(searches.searches.exact & ~own.exact, searches.searches.outcome.value, jnp.inf)
        state = state._replace(
            pool=_without_laggards(
                _from_origins(searches, state.launcher.origins), state.epoch.value, self.starts is None
            ),
            explorer=explorer,
            credit=state.credit + jnp.where(sloped, jnp.where(own.exact, -1, _EXACT_SHARE), 0).sum(),
            rough_record=jnp.minimum(state.rough_record, promoted.min()),
            first_value=jnp.where(jnp.isinf(state.first_value), reply.values.min(), state.first_value),
        )
        state = _take_stock(state, running)
        # A cost without residuals is more often rugged, and its searches are cheaper.
        patience = (100 + 10 * space.dimension) * (4 if reply.slopes.curvature is None else 1)
        state = _in_next_epoch(state._replace(closing=self._has_had_enough(state, patience)), patience)
        ending = self._ending(state)
        return state._replace(best=state.best._replace(ending=jnp.where(running, ending, state.best.ending)))

    def _has_had_enough(self, state: AutoState, patience: int) -> Array:
        """No more are begun then: where rough values err downwards, every search looks promising."""
        spent = state.pool.begun - state.begun_then >= patience + state.begun_then // 2
        spent &= jnp.isfinite(self.outcome(state).value)
        return spent & ~state.patient & (self.starts is None)

    def _ending(self, state: AutoState) -> Array:
        searches, busy = state.pool, state.pool.numbers >= 0
        if self.starts is None:
            promising = searches.searches.exact | (searches.searches.outcome.value < state.settled)
            over = state.closing & ~(busy & promising).any()
            hopeless = searches.begun >= _HOPELESS
        else:
            over = hopeless = (searches.begun >= self.starts) & ~busy.any()
        found = jnp.isfinite(self.outcome(state).value)
        ending = jnp.select(
            [found & over, ~found & hopeless], [Ending.CONVERGED, Ending.FAILED], Ending.RUNNING
        )
        return ending.astype(jnp.int32)

    def residents(self, state: AutoState) -> tuple[Array, Array]:
        best = self.outcome(state)
        return best.end[None], best.value[None]

    def with_migrants(self, state: AutoState, space: Space, new: Array, x: Array, values: Array) -> AutoState:
        """Moves go on from a better point, unless this epoch has begun afresh on purpose."""
        epoch, value = state.epoch, jnp.where(new[0], values[0], jnp.inf)
        hops = epochs.noted(epoch, value[None], epoch.first[None], state.pool.begun, state.first_value)
        follows = (epoch.first == 0) | ~epoch.is_fresh
        return state._replace(
            best=state.best._replace(
                end=jnp.where(new[0], x[0], state.best.end), value=jnp.minimum(value, state.best.value)
            ),
            epoch=jax.tree.map(lambda new, old: jnp.where(follows, new, old), hops, epoch),
            launcher=launcher.with_migrant(state.launcher, x[0], value, follows),
        )

    def table(self, state: AutoState) -> Outcome:
        return pool.table(state.pool)

    def outcome(self, state: AutoState) -> Outcome:
        found, best = _explored(state), state.best
        end = jnp.where(found.value < best.value, found.end, best.end)
        return best._replace(end=end, value=jnp.minimum(found.value, best.value))


def _explored(state: AutoState) -> Outcome:
    return state.explorer.outcome if state.explorer else state.best._replace(value=jnp.inf + state.best.value)


def _in_next_epoch(state: AutoState, patience: int) -> AutoState:
    """Only a run that does not stop by itself has more than one."""
    ends = state.patient & epochs.has_stalled(state.epoch, state.pool.begun, patience // 2)

    def following(old: tuple) -> tuple:
        epoch = epochs.following(old[0], state.best.value, state.pool.begun)
        return epoch, launcher.for_epoch(old[1], epoch)

    epoch, own = only_if(ends, following, (state.epoch, state.launcher))
    return state._replace(epoch=epoch, launcher=own)


def _from_origins(searches: pool.Pool, origins: Array) -> pool.Pool:
    """A move counts as a search's first step, so the table shows which searches are not independent."""
    outcome = searches.searches.outcome
    outcome = outcome._replace(begin=jnp.where(jnp.isnan(origins), outcome.begin, origins))
    return searches._replace(searches=searches.searches._replace(outcome=outcome))


def _without_laggards(searches: pool.Pool, record: Array, exact_too: bool) -> pool.Pool:
    own, outcome = searches.searches, searches.searches.outcome
    # A rough value may err downwards. So only a search that may yet be refined can displace an exact one.
    rivals = outcome.value + jnp.where(own.exact, 0, _ROUGH_ERROR * abs(outcome.value))
    record = jnp.where(own.exact, jnp.where(own.running, rivals, jnp.inf).min(), record)
    lags = own.running & (outcome.iterations >= 3) & (outcome.value - record > _HORIZON * own.pace)
    ending = jnp.where(lags & (exact_too | ~own.exact), Ending.DROPPED, outcome.ending).astype(jnp.int32)
    return searches._replace(searches=own._replace(outcome=outcome._replace(ending=ending)))


def _take_stock(state: AutoState, running: Array) -> AutoState:
    """Note the best point and any clear gain, and retire the searches that have ended."""
    searches, best, now = state.pool, state.best, state.pool.searches.outcome
    values = jnp.where(running & (searches.numbers >= 0), now.value, jnp.inf)
    leader = jnp.argmin(values)
    leads = values[leader] < best.value
    best = best._replace(
        begin=jnp.where(leads, now.begin[leader], best.begin),
        end=jnp.where(leads, now.end[leader], best.end),
        value=jnp.minimum(values[leader], best.value),
        iterations=best.iterations + running,
    )
    settled = jnp.where(searches.searches.running, jnp.inf, values).min()
    clear = epochs.is_clear_gain(state.settled, settled, state.first_value)
    return state._replace(
        pool=pool.retire(searches),
        best=best,
        epoch=epochs.noted(state.epoch, values, searches.numbers, searches.begun, state.first_value),
        settled=jnp.minimum(settled, state.settled),
        begun_then=jnp.where(clear, searches.begun, state.begun_then),
    )
