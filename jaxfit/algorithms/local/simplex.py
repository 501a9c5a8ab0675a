"""The simplex method of Nelder and Mead in the parallel form of Lee and Wiswall (2007), as in PyBNF.

The vertices lie in an unbounded space that `bend` maps into the bounds, so no bound can flatten the
simplex.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import FALSE, RUNNING, ZERO_64, BestPoint, are_close, tree_where
from jaxfit.algorithms.base import (
    INFEASIBLE,
    Abilities,
    Algorithm,
    Batch,
    Ending,
    Outcome,
    ProblemTraits,
    Reply,
    Request,
)
from jaxfit.algorithms.cmaes.bounds import bend, unbend
from jaxfit.algorithms.settings import Count, Positive
from jaxfit.core.branching import branch
from jaxfit.core.draws import uniform
from jaxfit.core.errors import InputError
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import StoredAs

_MAX_FAILED_DRAWS = 50  # simplices in which every evaluation may fail before the search gives up
_COLLAPSES_AT_A_CONSTRAINT = 8  # few directions lead downhill along a constraint, so more tries are needed
_ITERATIONS = 2000  # the default limit, for each parameter
_LIFETIME = 5  # moves of a vertex, for each parameter, after which the simplex is built anew


class SimplexPhase(IntEnum):
    """What the trials are. The numbers are stored in checkpoints."""

    VERTICES = 0  # the vertices of a new or a shrunk simplex
    REFLECTIONS = 1  # the mirror images of the worst vertices, with which each iteration begins
    SECOND_POINTS = 2  # expansions after good reflections, and contractions after poor ones


class SimplexState(NamedTuple):
    key: Array
    vertices: Array  # [vertex, parameter]: from best to worst, and then one unused for each integer
    values: Array  # [vertex]
    trials: Array  # [vertex, parameter]
    tried: Array  # [vertex]: whether its trial is evaluated
    contracts: Annotated[Array, StoredAs("hopeless")]  # [vertex]: its reflection did not beat the next vertex
    begin: Array
    best: BestPoint
    collapsed_at: Annotated[Array, StoredAs("checked")]  # where the last collapse was; NaN before the first
    built_at: Annotated[Array, StoredAs("corner")]  # the first vertex of this simplex
    phase: Array = ZERO_64  # a `SimplexPhase`
    # How many further simplices in a row have collapsed at the same place.
    collapses: Annotated[Array, StoredAs("checks")] = ZERO_64
    # Whether a point of this simplex has failed or broken a constraint.
    has_met_infeasible: Annotated[Array, StoredAs("at_wall")] = FALSE
    age: Array = ZERO_64  # the reflections that it has made
    builds: Array = ZERO_64  # simplices so far
    iteration: Array = ZERO_64
    ending: Array = RUNNING


@dataclass(frozen=True)
class Simplex(Algorithm):
    """The parallel simplex of Nelder and Mead: a local search without derivatives.

    Attributes:
        step: The edges of the first simplex, as a share of each value (of at least a decade on log scale).
        parallel: How many vertices move at once. By default a third of the parameters, or as many as there
            are workers, but no more than half of them.
        reflection: How far beyond the centre of the others a vertex lands, relative to its distance.
        expansion: How much further it goes after a new best value, relative to the reflection.
        contraction: The share of its distance from the centre that a poor point keeps.
        shrink: The share of the way to the best vertex that all go when nothing else helps.
        tolerance: The simplex has collapsed when its vertices agree to this relative distance.
        max_iterations: By default 2000 for each parameter.
    """

    step: Positive = 0.1
    parallel: Count | None = None
    reflection: Positive = 1.0
    expansion: Positive = 1.0
    contraction: Positive = 0.5
    shrink: Positive = 0.5
    tolerance: Positive = 1e-8
    max_iterations: Count | None = None
    _workers: int = 0

    abilities = Abilities(constraints=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, share in (("contraction", self.contraction), ("shrink", self.shrink)):
            if share >= 1:
                raise InputError(f"{name} must be below 1, not {share:g}")

    def suited_to(self, traits: ProblemTraits) -> "Simplex":
        return replace(self, _workers=traits.workers)

    def init(self, key: Array, space: Space) -> SimplexState:
        key, rows = jax.random.key_data(key), space.dimension + 1
        begin = space.with_start(space.at_shares(uniform(key, 0, 1, space.dimension)[0]))
        vertices = _simplex_around(begin, self.step * space.resolution(begin), space)
        return SimplexState(
            key=key,
            vertices=vertices,
            values=jnp.full(rows, jnp.inf, begin.dtype),
            trials=vertices,
            tried=_used_vertices(space),
            contracts=jnp.zeros(rows, bool),
            begin=begin,
            best=BestPoint(begin),
            collapsed_at=jnp.full_like(begin, jnp.nan),
            built_at=begin,
        )

    def ask(self, state: SimplexState, space: Space) -> tuple[SimplexState, Request]:
        x = jnp.where(space.integer, state.begin, bend(state.trials, space))
        # Mapping the start to the unbounded space and back would round it.
        x = x.at[0].set(jnp.where(state.builds == 0, state.begin, x[0]))
        x = jnp.where(jnp.isfinite(x), x, state.best.x)  # an overflow, without bounds
        return state, Request(Batch.tight(x, state.tried & (state.ending == Ending.RUNNING)))

    def tell(self, state: SimplexState, space: Space, request: Request, reply: Reply) -> SimplexState:
        def advance() -> SimplexState:
            with_best = state._replace(best=state.best.updated(request.values.x, reply.values))
            updated = self._take_values(with_best, space, reply.values)
            # With nothing to try, the iteration is over.
            return branch(updated.tried.any(), lambda: updated, lambda: self._next_iteration(updated, space))

        return branch(state.ending == Ending.RUNNING, advance, lambda: state)

    def _moving_and_staying(self, space: Space) -> tuple[Array, Array]:
        """Return masks of the vertices that move in an iteration, and of those that stay."""
        reals = (~space.integer).sum()
        usual = jnp.minimum(self._workers, reals // 2) if self._workers else reals // 3
        count = jnp.maximum(jnp.minimum(self.parallel or usual, reals - 1), 1)
        staying = jnp.arange(space.dimension + 1) <= reals - count
        return _used_vertices(space) & ~staying, staying

    def _centre(self, vertices: Array, space: Space) -> Array:
        """Return the centre of the vertices that stay. PyBNF includes moving ones, which can flatten it."""
        staying = self._moving_and_staying(space)[1]
        return vertices[0] + jnp.where(staying[:, None], vertices - vertices[0], 0).sum(0) / staying.sum()

    def _take_values(self, state: SimplexState, space: Space, trial_values: Array) -> SimplexState:
        """Make each vertex the best of its points so far, and set up any further trials of this iteration."""
        old_values, centre = state.values, self._centre(state.vertices, space)
        wins = state.tried & ((trial_values < old_values) | (state.phase == SimplexPhase.VERTICES))
        vertices = jnp.where(wins[:, None], state.trials, state.vertices)
        values = jnp.where(wins, trial_values, old_values)

        reflected = state.tried & (state.phase == SimplexPhase.REFLECTIONS)
        expands = reflected & (trial_values < old_values[0])
        contracts = reflected & (trial_values >= jnp.roll(old_values, 1))
        factor = jnp.where(expands, 1 + self.expansion, self.contraction)
        second_points = centre + factor[:, None] * (vertices - centre)

        has_failed = (state.contracts & ~wins) | ~self._moving_and_staying(space)[0]
        shrinks = (state.phase == SimplexPhase.SECOND_POINTS) & has_failed.all()
        shrunk = vertices + self.shrink * (vertices[0] - vertices)
        return state._replace(
            vertices=vertices,
            values=values,
            trials=jnp.where(shrinks, shrunk, second_points),
            tried=jnp.where(shrinks, _used_vertices(space).at[0].set(False), expands | contracts),
            phase=jnp.where(shrinks, SimplexPhase.VERTICES, SimplexPhase.SECOND_POINTS).astype(int),
            contracts=contracts,
            has_met_infeasible=state.has_met_infeasible | (state.tried & (trial_values >= INFEASIBLE)).any(),
            builds=jnp.maximum(state.builds, 1),
        )

    def _next_iteration(self, state: SimplexState, space: Space) -> SimplexState:
        """Sort the vertices, and set up the reflections of the worst."""
        order = jnp.argsort(state.values, stable=True)
        vertices, moving = state.vertices[order], self._moving_and_staying(space)[0]
        centre = self._centre(vertices, space)
        state = state._replace(
            vertices=vertices,
            values=state.values[order],
            trials=centre + self.reflection * (centre - vertices),
            tried=moving,
            phase=jnp.full_like(state.phase, SimplexPhase.REFLECTIONS),
            age=state.age + moving.sum(),
        )
        state = self._rebuild_if_due(state, space)
        out_of_iterations = state.iteration >= (self.max_iterations or _ITERATIONS * space.dimension)
        outcome = self.outcome(state).ended_if(out_of_iterations, Ending.MAX_ITERATIONS)
        iteration = state.iteration + outcome.running
        return state._replace(iteration=iteration, ending=outcome.ending.astype(jnp.int32))

    def _rebuild_if_due(self, state: SimplexState, space: Space) -> SimplexState:
        """End the search, or build a new simplex, where that is due."""
        vertices, best, used = state.vertices, state.best, _used_vertices(space)
        x = jnp.where(space.integer | ~used[:, None], best.x, bend(vertices, space))
        within_rounding = (abs(vertices - vertices[0]) <= 1e-15 * abs(vertices[0])).all(axis=1)
        has_no_value = jnp.isinf(best.value)
        collapsed = ~has_no_value & (are_close(x, best.x, space, self.tolerance) | within_rounding).all()
        # A simplex can collapse where there is no minimum, so a new one must confirm it by ending there too.
        same_place = are_close(state.collapsed_at, best.x, space, 10 * self.tolerance)
        collapses = jnp.where(collapsed, (state.collapses + 1) * same_place, state.collapses)
        needed = jnp.where(state.has_met_infeasible, _COLLAPSES_AT_A_CONSTRAINT, 1)
        confirmed = collapsed & ((collapses >= needed) | ~used[1])  # without a real parameter, it cannot move
        failed = has_no_value & ((state.builds >= _MAX_FAILED_DRAWS) | ~used[1])
        # In many dimensions a simplex grows flat with age, and then crawls.
        is_too_old = state.age >= _LIFETIME * jnp.maximum(used.sum(), 10) ** 2

        uniforms, signs = uniform(state.key, state.builds, 2, space.dimension)
        built_at = jnp.where(has_no_value, space.at_shares(uniforms), best.x)
        first_edges = self.step * space.resolution(built_at)
        # After a collapse, the new edges are short and random. An old simplex is rebuilt at about its size.
        edges = jnp.select(
            [has_no_value, collapsed],
            [first_edges, first_edges * 0.1 ** (1 + uniforms) * jnp.where(signs < 0.5, -1, 1)],
            jnp.maximum(abs(x - best.x).max(axis=0), 0.1 * abs(best.x - state.built_at)),
        )
        rebuilt = state._replace(
            trials=_simplex_around(built_at, edges, space),
            tried=used.at[0].set(has_no_value),
            phase=jnp.full_like(state.phase, SimplexPhase.VERTICES),
            collapsed_at=jnp.where(collapsed, best.x, state.collapsed_at),
            collapses=collapses,
            has_met_infeasible=FALSE,
            built_at=built_at,
            age=ZERO_64,
            builds=state.builds + 1,
            ending=jnp.select([failed, confirmed], [Ending.FAILED, Ending.CONVERGED], state.ending),
        )
        return tree_where(has_no_value | collapsed | is_too_old, rebuilt, state)

    def outcome(self, state: SimplexState) -> Outcome:
        return Outcome(state.begin, *state.best, state.iteration, state.ending)


def _used_vertices(space: Space) -> Array:
    """Return a mask of the vertices in use, as the simplex spans only the real parameters."""
    return jnp.arange(space.dimension + 1) <= (~space.integer).sum()


def _simplex_around(x: Array, edges: Array, space: Space) -> Array:
    """Return `x` and a vertex along each real axis. An edge that would cross a bound is turned inwards."""
    inward = jnp.where(space.upper - x >= x - space.lower, abs(edges), -abs(edges))
    ends = space.clip(jnp.where(space.clip(x + edges) == x + edges, x + edges, x + inward))
    numbers = jnp.where(space.integer, -1, jnp.cumsum(~space.integer))
    vertices = jnp.where(jnp.arange(space.dimension + 1)[:, None] == numbers, ends, x)
    return unbend(vertices, space)
