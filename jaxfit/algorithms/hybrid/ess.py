"""Enhanced scatter search (Egea et al. 2009), as in Penas (2017, algorithms 5 to 7, and section 4.3)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms.arrays import flat_uniform
from jaxfit.algorithms.base import Batch, Ending, Outcome, Reply, Request
from jaxfit.algorithms.hybrid import reference_set
from jaxfit.algorithms.hybrid.ess_settings import ESSSettings
from jaxfit.algorithms.hybrid.ess_state import ESSState, Phase, Progress, Queue, Strategy
from jaxfit.algorithms.hybrid.local_choice import with_lowest
from jaxfit.algorithms.hybrid.local_searches import Aim, Effort, is_running
from jaxfit.algorithms.hybrid.mixed_integer import overlaid
from jaxfit.algorithms.hybrid.reference_set import Leaps
from jaxfit.core.branching import only_if
from jaxfit.core.space import Space

_OPTIMA = 128  # the latest local optima that starts keep away from
_DRAWS = 100  # reference sets that may fail as a whole
_COOPERATIVE_PATIENCE = 5  # times that of the other members (section 3.3.2)
_LONGEST_LEAP = 60  # gains in a row, by which the box has grown a billionfold


@dataclass(frozen=True)
class EnhancedScatterSearch(ESSSettings):
    """Enhanced scatter search (eSS): a small set is combined in pairs, with local searches."""

    def init(self, key: Array, space: Space) -> ESSState:
        (key, draw, other), n = jax.random.split(key, 3), space.dimension
        count, local, rows = self._size(space), self._searches(space), self._rows(space)
        diverse = space.snap(space.sample(draw, max(self.initial_population or 10 * n, count)))
        begin = space.snap(space.with_start(diverse[0]))
        room = -(-max(len(diverse), count * (count - 1)) // rows) * rows
        zero, nothing, no = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, float), jnp.zeros((), bool)
        queue = Queue(jnp.zeros((room, n)), jnp.zeros(room), zero, zero)
        return ESSState(
            key=jax.random.key_data(key),
            members=diverse[:count],
            values=jnp.full(count, nothing),
            stuck=jnp.full(count, zero),
            cooperative=jnp.zeros(count, bool),
            strategy=Strategy(zero + count, jnp.full((), self.balance, float), zero + self.local_every),
            phase=zero + Phase.DIVERSE,
            turns=zero,
            queue=queue.holding(diverse.at[0].set(begin), len(diverse)),
            children=jnp.zeros((count, count - 1, n)),
            child_values=jnp.full((count, count - 1), nothing),
            leaps=Leaps(diverse[:count], jnp.full(count, zero)),
            local=local and local.idle(other, space),
            parents=jnp.full(local.slots if local else 0, zero),
            optima=jnp.full((max(_OPTIMA, count), n), jnp.nan, float),
            rounds=zero,
            searched_at=zero,
            searched_value=nothing,
            best=Outcome(begin, begin, nothing, zero, zero + Ending.RUNNING),
            progress=Progress(begin, nothing, zero, nothing),
            patient=no,
            again=no,
            closing=no,
        )

    def with_budget(self, state: ESSState, has_budget: Array) -> ESSState:
        return state._replace(patient=jnp.logical_and(has_budget, self._patient))

    def ask(self, state: ESSState, space: Space) -> tuple[ESSState, Request]:
        local, rows, is_global = self._searches(space), self._rows(space), state.phase != Phase.LOCAL
        x = lax.dynamic_slice_in_dim(state.queue.x, state.queue.cursor, rows)
        request = Request(Batch(x, jnp.isfinite(x).all(axis=1), jnp.full(rows, bool(local and local.loose))))
        if local:
            request = overlaid(
                is_global, request.values, local.request(state.local, space).only_if(~is_global)
            )
        return state, request.only_if(state.best.ending == Ending.RUNNING)

    def tell(self, state: ESSState, space: Space, request: Request, reply: Reply) -> ESSState:
        local, queue, running = self._searches(space), state.queue, state.best.ending == Ending.RUNNING
        values = lax.dynamic_update_slice_in_dim(queue.values, reply.values, queue.cursor, 0)
        queue = queue._replace(
            values=values, cursor=jnp.minimum(queue.cursor + len(reply.values), len(values))
        )
        state = state._replace(queue=queue, best=with_lowest(state.best, request, reply))
        done = queue.cursor >= queue.length
        if local:
            heard, is_local = Reply(reply.values[: local.rows], reply.derivatives), state.phase == Phase.LOCAL
            searches = only_if(running & is_local, lambda own: local.tell(own, heard, space), state.local)
            state = state._replace(local=searches)
            done = jnp.where(is_local, ~is_running(local.outcomes(searches)), done)
        return only_if(running & done, lambda state: self._next(state, space), state)

    def outcome(self, state: ESSState) -> Outcome:
        return state.best

    def with_migrants(
        self, state: ESSState, space: Space, is_migrant: Array, x: Array, values: Array
    ) -> ESSState:
        return state._replace(members=x, values=values, stuck=jnp.where(is_migrant, 0, state.stuck))

    def _next(self, state: ESSState, space: Space) -> ESSState:
        """Take in the results of one phase, and set up the next."""
        takers = [_take_diverse, _take_renewed, _take_children, _take_leaps, self._take_optima]
        state = lax.switch(state.phase, takers, state._replace(turns=state.turns + 1), space)
        after = state.phase
        bred = ((after == Phase.COMBINE) | (after == Phase.BEYOND)) & ~(state.leaps.gains > 0).any()
        state = only_if(bred, lambda state: self._counted(state, space), state)
        searches = (bred & self._search_is_due(state)) | state.again
        phase = jnp.select(
            [searches, bred | (after == Phase.LOCAL) | (after == Phase.DIVERSE), after != Phase.RENEW],
            [Phase.LOCAL, Phase.RENEW, Phase.BEYOND],
            jnp.where(jnp.isfinite(state.values).any(), Phase.COMBINE, Phase.RENEW),
        )
        failed = jnp.isinf(state.best.value) & (state.turns > _DRAWS)
        ending = jnp.select(
            [failed, state.closing & ~searches], [Ending.FAILED, Ending.CONVERGED], Ending.RUNNING
        )
        best = state.best._replace(ending=ending.astype(jnp.int32))
        state = state._replace(phase=phase.astype(jnp.int32), best=best)
        key = jax.random.fold_in(jax.random.wrap_key_data(state.key), state.turns)
        return lax.switch(phase - 1, [self._renew, _combine, _go_beyond, self._search], state, key, space)

    def _counted(self, state: ESSState, space: Space) -> ESSState:
        """At the end of an iteration's global part."""
        best = state.best._replace(iterations=state.best.iterations + 1)
        progress = state.progress.noting(best, space)
        spent = best.iterations - progress.iteration >= self.patience + progress.iteration // 2
        return state._replace(best=best, progress=progress, closing=spent & ~state.patient)

    def _search_is_due(self, state: ESSState) -> Array:
        """Algorithm 7, lines 1 to 11. A last round refines the best point, like MEIGO's `local.finish`."""
        since = state.best.iterations - state.searched_at
        due = since >= jnp.where(state.rounds == 0, self.local_first, state.strategy.local_every)
        if self.local_best_only:
            due = state.best.value < state.searched_value
        return (due | state.closing) & (self._choice.kind != "none")

    def _renew(self, state: ESSState, key: Array, space: Space) -> ESSState:
        """Algorithm 5, lines 8 to 12 and 30 to 34. Failed members go too, and the best never does."""
        state, rank = _sorted(state), jnp.arange(len(state.values))
        spent = reference_set.duplicates(state.members, self.duplicate_distance, space)
        stuck = state.stuck // jnp.where(state.cooperative, _COOPERATIVE_PATIENCE, 1) > self.stuck_after
        spent |= (stuck & (rank > 0)) | jnp.isinf(state.values)
        if self._choice.integers:  # section 4.3: all but two members go when the search stagnates
            quiet = state.best.iterations - state.progress.iteration
            spent |= (rank >= 2) & (quiet > 0) & (quiet % self.stuck_after == 0)
        unused = rank >= state.strategy.size
        drawn = space.snap(space.at_shares(flat_uniform(key, *state.members.shape)))
        return state._replace(
            values=jnp.where(spent | unused, jnp.inf, state.values),
            queue=state.queue.holding(jnp.where((spent & ~unused)[:, None], drawn, jnp.nan), len(rank)),
        )

    def _search(self, state: ESSState, key: Array, space: Space) -> ESSState:
        """Algorithm 7. Searches that run side by side begin at children of different parents."""
        if not (local := self._searches(space)):
            return state
        points, values = state.children.reshape(-1, space.dimension), state.child_values.ravel()
        balance = jnp.where(state.rounds == 0, 0, state.strategy.balance)
        scores = reference_set.start_scores(points, values, state.optima, balance, space)
        scores = scores.reshape(state.child_values.shape)
        parents = jnp.argsort(scores.min(axis=1))[: local.slots].astype(jnp.int32)
        starts = state.children[parents, jnp.argmin(scores, axis=1)[parents]]
        alone = state.closing | state.again | self.local_best_only
        starts = jnp.where(alone | jnp.isinf(scores.min(axis=1)[parents, None]), jnp.nan, starts)
        from_best = alone | (state.rounds == 0)
        starts = starts.at[0].set(jnp.where(from_best, state.best.end, starts[0]))
        parents = parents.at[0].set(
            jnp.where(from_best, jnp.argmin(state.values), parents[0]).astype(jnp.int32)
        )
        aim = Aim.of(jnp.where(state.closing, Effort.FINAL, Effort.USUAL))
        aim = aim._replace(around=jnp.where(alone, jnp.nan, state.best.end))
        return state._replace(local=local.launch(state.local, starts, aim, space), parents=parents)

    def _take_optima(self, state: ESSState, space: Space) -> ESSState:
        if not (local := self._searches(space)):
            return state
        found, rows = local.outcomes(state.local), state.rounds * local.slots + jnp.arange(local.slots)
        offers = jnp.where(state.parents == jnp.arange(len(state.values))[:, None], found.value, jnp.inf)
        state = _replaced(state, found.end[jnp.argmin(offers, axis=1)], offers.min(axis=1))
        progress = state.progress.noting(state.best, space)
        gains = progress.value < state.progress.value
        return state._replace(
            progress=progress,
            # On a plateau, a search that has ended often gains again with a fresh damping.
            again=gains & (not self._choice.integers),
            closing=state.closing & ~gains,
            optima=state.optima.at[rows % len(state.optima)].set(found.end),
            rounds=state.rounds + 1,
            searched_at=state.best.iterations,
            searched_value=state.best.value,
        )


def _sorted(state: ESSState) -> ESSState:
    order = jnp.argsort(state.values)
    return state._replace(
        **{name: getattr(state, name)[order] for name in ("members", "values", "stuck", "cooperative")}
    )


def _replaced(state: ESSState, x: Array, values: Array) -> ESSState:
    """Each member meets one rival, which replaces it if it is better."""
    wins = values < state.values
    return state._replace(
        members=jnp.where(wins[:, None], x, state.members),
        values=jnp.minimum(values, state.values),
        stuck=jnp.where(wins, 0, state.stuck),
    )


def _take_diverse(state: ESSState, space: Space) -> ESSState:
    rows = reference_set.first_members(state.queue.values, state.strategy.size, len(state.values))
    return _replaced(state, state.queue.x[rows], state.queue.values[rows])


def _take_renewed(state: ESSState, space: Space) -> ESSState:
    return _replaced(state, state.queue.x[: len(state.values)], state.queue.values[: len(state.values)])


def _combine(state: ESSState, key: Array, space: Space) -> ESSState:
    state, size, count = _sorted(state), state.strategy.size, len(state.values)
    shares, roundings = flat_uniform(key, 2, *state.children.shape)
    children = reference_set.placed(reference_set.combined(state.members, size, shares), roundings, space)
    paired = (jnp.arange(count)[:, None] < size) & (reference_set.helpers(count) < size)
    is_new = (children != state.members[:, None]).any(axis=2)
    children = jnp.where((paired & is_new)[..., None], children, jnp.nan)
    queue = state.queue.holding(children.reshape(-1, space.dimension), size * (count - 1))
    return state._replace(children=children, queue=queue)


def _take_children(state: ESSState, space: Space) -> ESSState:
    """Only the best child of a parent can replace it."""
    values = state.queue.values[: state.child_values.size].reshape(state.child_values.shape)
    best = state.children[jnp.arange(len(values)), jnp.argmin(values, axis=1)]
    leaps = Leaps(state.members, (values.min(axis=1) < state.values).astype(jnp.int32))
    state = state._replace(child_values=values, leaps=leaps, stuck=state.stuck + 1)
    return _replaced(state, best, values.min(axis=1))


def _go_beyond(state: ESSState, key: Array, space: Space) -> ESSState:
    shares, roundings = flat_uniform(key, 2, *state.members.shape)
    x = reference_set.placed(reference_set.beyond(state.members, state.leaps, shares), roundings, space)
    goes = (state.leaps.gains > 0) & (x != state.members).any(axis=1)
    return state._replace(queue=state.queue.holding(jnp.where(goes[:, None], x, jnp.nan), len(x)))


def _take_leaps(state: ESSState, space: Space) -> ESSState:
    """As a start for local searches, a point that gains takes the place of the child that it came from."""
    count, gains = len(state.values), state.leaps.gains
    x, values = state.queue.x[:count], state.queue.values[:count]
    wins = values < state.values
    heirs = wins[:, None] & (jnp.arange(count - 1) == jnp.argmin(state.child_values, axis=1)[:, None])
    state = state._replace(
        leaps=Leaps(state.members, jnp.where(wins & (gains < _LONGEST_LEAP), gains + 1, 0)),
        children=jnp.where(heirs[..., None], x[:, None], state.children),
        child_values=jnp.where(heirs, values[:, None], state.child_values),
    )
    return _replaced(state, x, values)
