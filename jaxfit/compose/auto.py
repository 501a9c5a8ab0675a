"""The default search: many local searches side by side, beside one run of CMA-ES.

A local search begins at the best of a few random points, at a perturbed copy of the best point so far
(basin hopping), or where CMA-ES has found something better. One that cannot catch up is dropped.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.algorithms import pool
from jaxfit.algorithms.cmaes import CMAES
from jaxfit.algorithms.descent import TRIALS, Descent
from jaxfit.algorithms.protocol import Batch, Ending, Outcome, Reply, Request
from jaxfit.core.errors import as_count
from jaxfit.core.space import Space

_DESCENT = Descent(tolerance=1e-9, max_iterations=300)
_GLOBAL = CMAES(restarts=2**30, largest_population=256)
_TABLE_ROWS = 1024
_HOPELESS = 500  # searches that may fail to begin before any point has a value
_UNLIMITED = 2**31 - 1
import os

_HORIZON = float(
    os.environ.get("HORIZON", 20)
)  # iterations in which a search must be able to reach the best value, at its present pace
_FRESH = float(os.environ.get("FRESH", 0.4))
_SMALL = float(os.environ.get("SMALL", 0.03))
_LARGE = float(os.environ.get("LARGE", 0.5))


class AutoState(NamedTuple):
    key: Array
    pool: pool.Pool
    explorer: Any  # the state of CMA-ES
    best: Outcome
    handed_over: Array  # the explorer's best value when a local search last began there
    milestone: Array  # the best value at the last clear improvement
    begun_then: Array
    first_value: Array


@dataclass(frozen=True)
class Auto:
    """Local searches from fresh and from perturbed points, beside CMA-ES. It needs no settings.

    Attributes:
        starts: Stop after this many local searches.
    """

    starts: int | None = None
    _stops_itself: bool = True

    needs_residuals: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.starts is not None:
            object.__setattr__(self, "starts", as_count(self.starts, "starts"))

    def init(self, key: Array, space: Space) -> AutoState:
        key, other = jax.random.split(key)
        rows = self.starts or _TABLE_ROWS
        searches = pool.empty_pool(_DESCENT, space, pool.slots_for(space, rows), rows)
        nothing = jnp.full((), jnp.inf, float)
        best = jax.tree.map(lambda column: column[0], searches.table)
        explorer = _GLOBAL.init(other, space)
        return AutoState(
            jax.random.key_data(key), searches, explorer, best, nothing, nothing, searches.begun, nothing
        )

    def ask(self, state: AutoState, space: Space) -> tuple[AutoState, Request]:
        running = state.best.ending == Ending.RUNNING
        due = running & state.pool.wants_trials & (state.pool.numbers < 0).any()
        found = state.explorer.outcome
        searches, handed_over = lax.cond(
            due,
            lambda: self._launch(state._replace(explorer=None), found, space),
            lambda: (state.pool._replace(table=None), state.handed_over),
        )
        searches = searches._replace(table=state.pool.table)
        local = pool.request(searches)
        explorer, (wide, _) = _GLOBAL.ask(state.explorer, space)
        wide = Batch(wide.x, wide.active & searches.wants_trials, jnp.ones_like(wide.rough))
        values = Batch(*map(jnp.concatenate, zip(local.values, wide, strict=True)))
        assert local.slopes is not None
        request = Request(
            *(batch._replace(active=batch.active & running) for batch in (values, local.slopes))
        )
        return state._replace(pool=searches, explorer=explorer, handed_over=handed_over), request

    def _launch(self, state: AutoState, found: Outcome, space: Space) -> tuple[pool.Pool, Array]:
        slots, begun, best = len(state.pool.numbers), state.pool.begun, state.best
        key = jax.random.fold_in(jax.random.wrap_key_data(state.key), begun)
        draws = jax.random.uniform(key, (slots * TRIALS * (2 * space.dimension + 3),)).reshape(
            slots, TRIALS, -1
        )
        shares, picks = draws[..., : space.dimension], draws[..., space.dimension : -3]
        kind, reach, breadth = (draws[:, :1, column, None] for column in (-3, -2, -1))
        fresh = space.at_shares(shares)
        # Hops vary in length, and in how many parameters they change: which helps differs by problem.
        length = _SMALL * (_LARGE / _SMALL) ** reach
        moves = (picks <= space.dimension**-breadth) | (picks == picks.min(axis=2, keepdims=True))
        noise = jnp.sqrt(2) * lax.erf_inv(jnp.clip(2 * shares - 1, -0.9999, 0.9999))
        spread = jnp.minimum(length * space.dimension ** (breadth / 2), 0.6) * space.size
        hops = space.reflect(best.end + moves * spread * noise)
        candidates = jnp.where((kind < _FRESH) | jnp.isinf(best.value), fresh, hops)
        # The first empty slot takes the user's start, or later the explorer's find.
        hands_over = (found.value < state.handed_over) & (found.value <= best.value) & (begun > 0)
        given = (begun == 0) & ~jnp.isnan(space.start).all()
        special = jnp.where(given, space.with_start(fresh[0, 0]), found.end)
        alone = jnp.where(jnp.arange(TRIALS)[:, None] == 0, special, jnp.nan)
        takes = (given | hands_over) & (jnp.arange(slots) == jnp.argmax(state.pool.numbers < 0))
        candidates = jnp.where(takes[:, None, None], alone, candidates)
        searches = pool.launch(
            _DESCENT, state.pool._replace(table=None), candidates, self.starts or _UNLIMITED
        )
        return searches, jnp.where(hands_over, found.value, state.handed_over)

    def tell(self, state: AutoState, space: Space, request: Request, reply: Reply) -> AutoState:
        assert reply.slopes is not None
        local, best = len(state.pool.numbers) * TRIALS, state.best
        wide = Request(Batch(*(column[local:] for column in request.values)))
        # Unlike a `cond`, a loop that is not entered copies no state.
        explorer = lax.fori_loop(
            0,
            wide.values.active.any().astype(int),
            lambda _, explorer: _GLOBAL.tell(explorer, space, wide, Reply(reply.values[local:])),
            state.explorer,
        )
        before = state.pool.searches.outcome
        record = jnp.minimum(best.value, explorer.outcome.value)
        clear_gain = 1e-4 * jnp.minimum(abs(record), state.first_value - record)
        # Only a search that has clearly beaten all that were refined so far is worth the tight tolerance.
        refined = jnp.where(state.pool.searches.exact, before.value, jnp.inf).min()
        searches = pool.advance(
            _DESCENT,
            state.pool,
            reply.values[:local],
            reply.slopes,
            space,
            jnp.minimum(refined, state.milestone),
        )
        searches = searches._replace(searches=self._drop_laggards(searches, record))
        now = searches.searches.outcome
        ended = (searches.numbers >= 0) & (now.ending != Ending.RUNNING)
        leader = jnp.argmin(jnp.where(searches.numbers >= 0, now.value, jnp.inf))
        leads = (searches.numbers[leader] >= 0) & (now.value[leader] < best.value)
        best = best._replace(
            **{
                name: jnp.where(leads, getattr(now, name)[leader], getattr(best, name))
                for name in ("begin", "end", "value")
            }
        )
        settled = jnp.where(ended, now.value, jnp.inf).min()
        clear = settled < state.milestone - jnp.where(jnp.isfinite(state.milestone), clear_gain, 0)
        state = state._replace(
            pool=pool.retire(searches),
            explorer=explorer,
            milestone=jnp.minimum(settled, state.milestone),
            begun_then=jnp.where(clear, searches.begun, state.begun_then),
            first_value=jnp.where(jnp.isinf(state.first_value), reply.values.min(), state.first_value),
        )
        running = best.ending == Ending.RUNNING
        ending = jnp.where(
            running, self._ending(state, best, space, reply.slopes.curvature is None), best.ending
        )
        return state._replace(best=best._replace(iterations=best.iterations + running, ending=ending))

    def _drop_laggards(self, searches: pool.Pool, record: Array) -> Any:
        own = searches.searches
        outcome = own.outcome
        lags = (
            (outcome.iterations >= 3)
            & (outcome.value - record > _HORIZON * own.pace)
            & ~own.exact
            & own.running
        )
        return own._replace(
            outcome=outcome._replace(ending=jnp.where(lags, Ending.DROPPED, outcome.ending).astype(jnp.int32))
        )

    def _ending(self, state: AutoState, best: Outcome, space: Space, is_plain: bool) -> Array:
        searches = state.pool
        if self.starts is not None:
            over = (searches.begun >= self.starts) & (searches.numbers < 0).all()
        else:
            # A cost without residuals is more often rugged, and its searches are cheaper.
            patience = (100 + 10 * space.dimension) * (4 if is_plain else 1) + state.begun_then // 2
            leading = (searches.numbers >= 0) & (
                searches.searches.exact | (searches.searches.outcome.value < state.milestone)
            )
            over = self._stops_itself & (searches.begun - state.begun_then >= patience) & ~leading.any()
        found = jnp.isfinite(best.value) | jnp.isfinite(state.explorer.outcome.value)
        hopeless = searches.begun >= _HOPELESS
        ending = jnp.where(
            found,
            jnp.where(over, Ending.CONVERGED, Ending.RUNNING),
            jnp.where(hopeless | (over & (self.starts is not None)), Ending.FAILED, Ending.RUNNING),
        )
        return ending.astype(jnp.int32)

    def table(self, state: AutoState) -> Outcome:
        return pool.table(state.pool)

    def outcome(self, state: AutoState) -> Outcome:
        found, best = state.explorer.outcome, state.best
        wins = found.value < best.value
        return best._replace(
            end=jnp.where(wins, found.end, best.end), value=jnp.minimum(found.value, best.value)
        )
