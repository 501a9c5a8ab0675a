"""The default search: many local searches side by side, as in basin hopping (Wales and Doye 1997).

A search begins at the best of a few random points, or a move away from one of the best points so far. Unless
the objective is a smooth sum of squares, CMA-ES (the explorer) runs beside them, and a search also begins
where that has found something better. With a budget or a target, "the best" are those of the present epoch.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import either
from jaxfit.algorithms.base import Abilities, Algorithm, Batch, Ending, Outcome, ProblemTraits, Reply, Request
from jaxfit.algorithms.cmaes.search import CMAES
from jaxfit.algorithms.hybrid import epochs, launcher, triage
from jaxfit.algorithms.hybrid.ess import EnhancedScatterSearch
from jaxfit.algorithms.hybrid.side_by_side import multistart
from jaxfit.algorithms.local import pool, step_limits
from jaxfit.algorithms.local.descent import TRIALS, Descent
from jaxfit.core.branching import only_if
from jaxfit.core.errors import as_count
from jaxfit.core.space import Space

_EXPLORER = CMAES(restarts=2**30, largest_population=256, boundary="bend")
_TABLE_ROWS = 1024
_HOPELESS = 4000  # candidates that may fail before any point has a value
# A wide pool begins thousands of searches at once, so it waits for at least this many in each slot.
_SEARCHES_IN_SLOT = 8
# Of CMA-ES on a GPU. Its own default is smaller, and a larger one than this hardly saves generations.
_SMALLEST_WIDE_POPULATION, _LARGEST_POPULATION = 32, 4096


class AutoState(NamedTuple):
    key: Array
    pool: pool.Pool
    launcher: launcher.Launcher
    triage: triage.Triage
    explorer: Any  # or None
    best: Outcome  # of the local searches
    epoch: epochs.Epoch
    handed_over: Array  # the explorer's best value when a local search last began there
    settled: Array  # the best value with which a search has ended
    begun_then: Array  # the searches begun when that last fell clearly
    first_value: Array
    patient: Array  # whether it goes on for ever
    closing: Array  # whether it has run out of patience, and only waits for the promising searches


@dataclass(frozen=True)
class Auto(Algorithm):
    """Many local searches, from fresh points and from the best so far. It needs no settings.

    Attributes:
        starts: Stop after this many local searches.
    """

    starts: int | None = None
    _weight: int = 1
    _width: int = 0
    # On a smooth sum of squares, Gauss-Newton needs few trials, and CMA-ES never catches up with it.
    _is_smooth: bool = False

    abilities = Abilities(integers=True, constraints=True, derivatives_from="differences")

    def __post_init__(self) -> None:
        if self.starts is not None:
            object.__setattr__(self, "starts", as_count(self.starts, "starts"))

    def suited_to(self, traits: ProblemTraits) -> Algorithm:
        """Its local searches need slopes, and know neither integers nor constraints."""
        if traits.has_derivatives and not (traits.has_integers or traits.has_constraints):
            is_smooth = traits.has_residuals and traits.has_gradients
            return replace(self, _weight=traits.weight, _width=traits.width, _is_smooth=is_smooth)
        alone = self.starts is None
        explorer = CMAES(restarts=None if alone else 0, largest_population=256, _patient=alone)
        explorer = _widened(explorer, traits.width) if alone else explorer
        method = (EnhancedScatterSearch(_patient=alone) if traits.has_integers else explorer).suited_to(
            traits
        )
        return method if alone else multistart(method, self.starts, traits.width)

    @property
    def _trials(self) -> int:
        return TRIALS // 2 if self._is_smooth else TRIALS

    @property
    def _explores(self) -> bool:
        return not self._is_smooth

    @property
    def _descent(self) -> Descent:
        return Descent(tolerance=1e-9, max_iterations=300, trials=self._trials, cautious=True)

    def _slots(self, space: Space, width: int) -> int:
        on_cpu = pool.slots_for(space, self.starts or _TABLE_ROWS, self._weight, 0)
        # Of a given number of searches, half come later, to move on from what the first have found.
        most = width if self.starts is None else self.starts // 2
        return max(pool.slots_for(space, most, self._weight, width), on_cpu)

    def _is_wide(self, space: Space) -> bool:
        """Whether the pool has more slots than on a CPU."""
        return self._slots(space, self._width) > self._slots(space, 0)

    def _explorer(self, space: Space) -> CMAES:
        """It gets what the trials leave of a wide batch: a row for each slot."""
        return _widened(_EXPLORER, self._slots(space, self._width)) if self._is_wide(space) else _EXPLORER

    def _enough_searches(self, on_cpu: int, space: Space) -> int:
        return max(on_cpu, _SEARCHES_IN_SLOT * self._slots(space, self._width) * self._is_wide(space))

    def init(self, key: Array, space: Space) -> AutoState:
        key, other = jax.random.split(key)
        slots = self._slots(space, self._width)
        searches = pool.empty_pool(self._descent, space, slots, self.starts or max(_TABLE_ROWS, slots))
        nothing = jnp.full((), jnp.inf, float)
        state = AutoState(
            key=jax.random.key_data(key),
            pool=searches,
            launcher=launcher.idle_launcher(len(searches.numbers), space.dimension),
            triage=triage.first_triage(),
            explorer=self._explorer(space).init(other, space) if self._explores else None,
            best=jax.tree.map(lambda column: column[0], searches.table),
            epoch=epochs.first_epoch(),
            handed_over=nothing,
            settled=nothing,
            begun_then=searches.begun,
            first_value=nothing,
            patient=jnp.zeros((), bool),
            closing=jnp.zeros((), bool),
        )
        return _with_long_counters(state) if self._is_wide(space) else state

    @property
    def uses_whole_budget(self) -> bool:
        return True

    def with_budget(self, state: AutoState, has_budget: Array) -> AutoState:
        """Given a budget or a target, it does not stop by itself."""
        return state._replace(patient=has_budget)

    def ask(self, state: AutoState, space: Space) -> tuple[AutoState, Request]:
        running = state.best.ending == Ending.RUNNING
        due = running & ~state.closing & state.pool.wants_trials & (state.pool.numbers < 0).any()
        state = only_if(due, lambda state: self._launch(state, space), state)
        trials, derivatives, *_ = pool.request(self._at_work(state))
        limits, of_explorer = state.launcher.step_budget, jnp.asarray(jnp.inf)
        if self._is_wide(space):
            limits, of_explorer = launcher.wide_limits(state.launcher, state.pool)
        step_budget = jnp.repeat(limits, self._trials)
        if self._explores:
            explorer, (wide, *_) = self._explorer(space).ask(state.explorer, space)
            wide = Batch(wide.x, wide.active & state.pool.wants_trials, jnp.ones_like(wide.loose))
            state, trials = state._replace(explorer=explorer), Batch.joined(trials, wide)
            step_budget = jnp.append(step_budget, jnp.full(len(wide.x), of_explorer))
        return state, Request(trials, derivatives, None, step_budget, limits).only_if(running)

    def _explored(self, state: AutoState) -> Outcome:
        nothing = state.best._replace(value=jnp.full_like(state.best.value, jnp.inf))
        return state.explorer.outcome if self._explores else nothing

    def _at_work(self, state: AutoState) -> pool.Pool:
        return triage.at_work(state.triage, state.pool, ~state.closing & (self.starts is None))

    def _launch(self, state: AutoState, space: Space) -> AutoState:
        slots, begun, found = len(state.pool.numbers), state.pool.begun, self._explored(state)
        key = jax.random.fold_in(jax.random.wrap_key_data(state.key), begun)
        own, candidates = launcher.propose(
            state.launcher, key, state.pool, state.epoch, state.first_value, space, self._is_wide(space)
        )
        # The first empty slot takes the user's start, or later the explorer's find, as its only candidate.
        given = (begun == 0) & ~jnp.isnan(space.start).all()
        hands_over = (found.value < state.handed_over) & (found.value <= state.best.value)
        special = jnp.where(given, space.with_start(candidates[0, 0]), found.end)
        alone = jnp.where(jnp.arange(self._trials)[:, None] == 0, special, jnp.nan)
        takes = (given | hands_over) & (jnp.arange(slots) == jnp.argmax(state.pool.numbers < 0))
        candidates = jnp.where(takes[:, None, None], alone, candidates)
        return state._replace(
            pool=pool.launch(
                self._descent, state.pool, candidates, self.starts or jnp.iinfo(begun.dtype).max
            ),
            launcher=launcher.exempting(own, takes),
            handed_over=jnp.where(hands_over, found.value, state.handed_over),
        )

    def tell(self, state: AutoState, space: Space, request: Request, reply: Reply) -> AutoState:
        assert reply.derivatives is not None
        local, running = len(state.pool.numbers) * self._trials, state.best.ending == Ending.RUNNING
        if self._explores:
            wide = Request(Batch(*(column[local:] for column in request.values)))
            explorer = only_if(
                wide.values.active.any(),
                lambda explorer: self._explorer(space).tell(
                    explorer, space, wide, Reply(reply.values[local:])
                ),
                state.explorer,
            )
            state = state._replace(explorer=explorer)
        first_value = jnp.where(jnp.isinf(state.first_value), reply.values.min(), state.first_value)
        state = _take_stock(
            self._advance(state, space, request, reply)._replace(first_value=first_value), running
        )
        # A cost without residuals is more often rugged, and its searches are cheaper.
        patience = (100 + 10 * space.dimension) * (4 if reply.derivatives.curvature is None else 1)
        patience = self._enough_searches(patience, space)
        state = _in_next_epoch(state._replace(closing=self._has_had_enough(state, patience)), patience)
        ending = self._ending(state, space)
        return state._replace(best=state.best._replace(ending=jnp.where(running, ending, state.best.ending)))

    def _advance(self, state: AutoState, space: Space, request: Request, reply: Reply) -> AutoState:
        assert reply.derivatives is not None and request.derivatives is not None
        before, local = state.pool.searches, len(state.pool.numbers) * self._trials
        values, own = reply.values[:local].reshape(-1, self._trials), state.launcher
        if reply.steps is not None:
            taken = reply.steps[:local].reshape(values.shape)
            own = launcher.with_steps(own, before, values, taken)
            if self._is_wide(space):
                own = own._replace(
                    steps=step_limits.steps_after_trials(state.pool, state.launcher.steps, values, taken)
                )
        refines_all = self.starts is not None  # a user who counts the searches also compares them
        worth = jnp.where(refines_all, jnp.inf, triage.worth_refining(state.triage, before, state.settled))
        moved = pool.advance(self._descent, self._at_work(state), values, reply.derivatives, space, worth)
        after = launcher.from_origins(own, moved.searches)
        kept = triage.without_laggards(after, state.epoch.value, exact_too=not refines_all)
        return state._replace(
            pool=moved._replace(searches=kept, numbers=state.pool.numbers),
            launcher=own,
            triage=triage.noted(state.triage, before, after, request.derivatives.active),
        )

    def _has_had_enough(self, state: AutoState, patience: int) -> Array:
        """No more are begun then: where loose values err downwards, every search looks promising."""
        spent = state.pool.begun - state.begun_then >= patience + state.begun_then // 2
        spent &= jnp.isfinite(self.outcome(state).value)
        return spent & ~state.patient & (self.starts is None)

    def _ending(self, state: AutoState, space: Space) -> Array:
        searches, busy = state.pool, state.pool.numbers >= 0
        if self.starts is None:
            promising = searches.searches.exact | (searches.searches.outcome.value < state.settled)
            over = state.closing & ~(busy & promising).any()
            hopeless = searches.begun >= self._enough_searches(_HOPELESS // self._trials, space)
        else:
            over = hopeless = (searches.begun >= self.starts) & ~busy.any()
        found = jnp.isfinite(self.outcome(state).value)
        ending = jnp.select(
            [found & over, ~found & hopeless], [Ending.CONVERGED, Ending.FAILED], Ending.RUNNING
        )
        return ending.astype(jnp.int32)

    def with_migrants(
        self, state: AutoState, space: Space, is_migrant: Array, x: Array, values: Array
    ) -> AutoState:
        """Moves go on from a better point, unless this epoch has begun afresh on purpose."""
        epoch, value = state.epoch, jnp.where(is_migrant[0], values[0], jnp.inf)
        noted = epochs.noted(epoch, value[None], epoch.first[None], state.pool.begun, state.first_value)
        follows = (epoch.first == 0) | ~epoch.is_fresh
        return state._replace(
            best=state.best._replace(
                end=jnp.where(is_migrant[0], x[0], state.best.end), value=jnp.minimum(value, state.best.value)
            ),
            epoch=either(follows, noted, epoch),
            launcher=launcher.with_migrant(state.launcher, x[0], value, follows),
        )

    def with_table(self, state: AutoState, space: Space, table: Outcome) -> AutoState:
        """A new state that goes on after the searches that have ended in `table`."""
        searches = pool.after(state.pool, table)
        best = jnp.argmin(table.value)[None]
        state = state._replace(pool=searches, begun_then=searches.begun)
        return self.with_migrants(
            state, space, jnp.isfinite(table.value[best]), table.end[best], table.value[best]
        )

    def table(self, state: AutoState) -> Outcome:
        return pool.table(state.pool)

    def outcome(self, state: AutoState) -> Outcome:
        found, best = self._explored(state), state.best
        end = jnp.where(found.value < best.value, found.end, best.end)
        return best._replace(end=end, value=jnp.minimum(found.value, best.value))


def _widened(explorer: CMAES, rows: int) -> CMAES:
    """With a first population of that many rows, if that is more than any that it would begin with."""
    population = min(rows, _LARGEST_POPULATION)
    return replace(explorer, population=population) if population >= _SMALLEST_WIDE_POPULATION else explorer


def _with_long_counters(state: AutoState) -> AutoState:
    """A wide pool can begin 2**31 searches within hours."""

    def lengthened(record: Any, *names: str) -> Any:
        return record._replace(**{name: getattr(record, name).astype(jnp.int64) for name in names})

    elites, shelved = (lengthened(part, "source") for part in (state.launcher.elites, state.launcher.shelved))
    return lengthened(state, "begun_then")._replace(
        pool=lengthened(state.pool, "numbers", "begun"),
        launcher=lengthened(state.launcher, "sources")._replace(elites=elites, shelved=shelved),
        epoch=lengthened(state.epoch, "first", "gained_at"),
    )


def _in_next_epoch(state: AutoState, patience: int) -> AutoState:
    """Only a run that does not stop by itself has more than one."""
    ends = state.patient & epochs.has_stalled(state.epoch, state.pool.begun, patience // 2)

    def following(old: tuple) -> tuple:
        epoch = epochs.following(old[0], state.best.value, state.pool.begun)
        return epoch, launcher.for_epoch(old[1], epoch, state.best)

    epoch, own = only_if(ends, following, (state.epoch, state.launcher))
    return state._replace(epoch=epoch, launcher=own)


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
