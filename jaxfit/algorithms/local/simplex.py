"""The simplex method of Nelder and Mead in the parallel form of Lee and Wiswall (2007), as in PyBNF.

The vertices lie in an unbounded space that is bent into the bounds, so no bound can flatten the simplex.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.algorithms.arrays import either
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
from jaxfit.algorithms.cmaes.bounds import Bend
from jaxfit.algorithms.populations import Best, agree
from jaxfit.core.branching import branch
from jaxfit.core.draws import uniform
from jaxfit.core.errors import InputError, as_count, as_positive
from jaxfit.core.space import Space

_DRAWS = 50  # simplices that may fail as a whole
_CHECKS_AT_A_WALL = 8  # along a constraint few directions lead down, and one simplex often misses them
_ITERATIONS = 2000  # for each parameter
_LIFETIME = 5  # moves of a vertex, for each parameter, after which the simplex is built anew


class _Phase(IntEnum):
    """What the trials are."""

    VERTICES = 0
    REFLECTIONS = 1
    SECOND_POINTS = 2


class SimplexState(NamedTuple):
    key: Array
    vertices: Array  # [vertex, parameter]: from best to worst, and then one unused for each integer
    values: Array  # [vertex]
    trials: Array  # [vertex, parameter]
    tried: Array  # [vertex]
    phase: Array
    hopeless: Array  # [vertex]: its reflection was no better than the next vertex
    begin: Array
    best: Best
    checked: Array  # where the last collapse was; NaN before the first
    checks: Array  # simplices in a row that have collapsed there
    at_wall: Array  # whether this simplex has met a point that failed or broke a constraint
    corner: Array  # where this simplex was built
    age: Array  # vertices that it has reflected
    builds: Array
    iteration: Array
    ending: Array


@dataclass(frozen=True)
class Simplex(Algorithm):
    """The parallel simplex of Nelder and Mead: a local search without derivatives.

    Attributes:
        step: The edges of the first simplex, as a share of each value (of at least a decade on log scale).
        parallel: How many vertices move at once. By default a third of the parameters, or as many as there
            are workers, but no more than half of them.
        reflection: How far beyond the centre of the others a vertex lands, beside its distance from there.
        expansion: How much further it goes after a new best value, beside the reflection.
        contraction: The share of its distance from the centre that a poor point keeps.
        shrink: The share of the way to the best vertex that all go when nothing else helps.
        tolerance: The simplex has collapsed when its vertices agree to this relative distance.
        max_iterations: By default 2000 for each parameter.
    """

    step: float = 0.1
    parallel: int | None = None
    reflection: float = 1.0
    expansion: float = 1.0
    contraction: float = 0.5
    shrink: float = 0.5
    tolerance: float = 1e-8
    max_iterations: int | None = None
    _workers: int = 0

    abilities = Abilities(constraints=True)

    def __post_init__(self) -> None:
        for name in ("step", "reflection", "expansion", "contraction", "shrink", "tolerance"):
            object.__setattr__(self, name, as_positive(getattr(self, name), name))
        for name in ("contraction", "shrink"):
            if getattr(self, name) >= 1:
                raise InputError(f"{name} must be below 1, not {getattr(self, name):g}")
        for name in ("parallel", "max_iterations"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_count(getattr(self, name), name))

    def suited_to(self, traits: ProblemTraits) -> "Simplex":
        return replace(self, _workers=traits.workers)

    def init(self, key: Array, space: Space) -> SimplexState:
        key, rows, zero = jax.random.key_data(key), space.dimension + 1, jnp.zeros((), int)
        begin = space.with_start(space.at_shares(uniform(key, zero, 1, space.dimension)[0]))
        vertices = _around(begin, self.step * space.resolution(begin), space)
        return SimplexState(
            key=key,
            vertices=vertices,
            values=jnp.full(rows, jnp.inf, begin.dtype),
            trials=vertices,
            tried=_used(space),
            phase=zero + _Phase.VERTICES,
            hopeless=jnp.zeros(rows, bool),
            begin=begin,
            best=Best.at(begin),
            checked=jnp.full_like(begin, jnp.nan),
            checks=zero,
            at_wall=jnp.zeros((), bool),
            corner=begin,
            age=zero,
            builds=zero,
            iteration=zero,
            ending=jnp.full((), Ending.RUNNING, jnp.int32),
        )

    def ask(self, state: SimplexState, space: Space) -> tuple[SimplexState, Request]:
        x = jnp.where(space.integer, state.begin, Bend().point(state.trials, space))
        # The way there and back would round the start.
        x = x.at[0].set(jnp.where(state.builds == 0, state.begin, x[0]))
        x = jnp.where(jnp.isfinite(x), x, state.best.x)  # an overflow, without bounds
        return state, Request(Batch.tight(x, state.tried & (state.ending == Ending.RUNNING)))

    def tell(self, state: SimplexState, space: Space, request: Request, reply: Reply) -> SimplexState:
        def advance() -> SimplexState:
            heard = state._replace(best=state.best.after(request.values.x, reply.values))
            later = self._take(heard, space, reply.values)
            # With nothing to try, the iteration is over.
            return branch(later.tried.any(), lambda: later, lambda: self._next_iteration(later, space))

        return branch(state.ending == Ending.RUNNING, advance, lambda: state)

    def _moving(self, space: Space) -> tuple[Array, Array]:
        """Which vertices move, and which stay."""
        reals = (~space.integer).sum()
        usual = jnp.minimum(self._workers, reals // 2) if self._workers else reals // 3
        count = jnp.maximum(jnp.minimum(self.parallel or usual, reals - 1), 1)
        staying = jnp.arange(space.dimension + 1) <= reals - count
        return _used(space) & ~staying, staying

    def _centre(self, vertices: Array, space: Space) -> Array:
        """Of the vertices that stay. PyBNF includes the other moving ones, which can flatten the simplex."""
        staying = self._moving(space)[1]
        return vertices[0] + jnp.where(staying[:, None], vertices - vertices[0], 0).sum(0) / staying.sum()

    def _take(self, state: SimplexState, space: Space, found: Array) -> SimplexState:
        """Each vertex becomes the best of its points so far. The trials that follow are of this iteration."""
        old, centre = state.values, self._centre(state.vertices, space)
        wins = state.tried & ((found < old) | (state.phase == _Phase.VERTICES))
        vertices, values = jnp.where(wins[:, None], state.trials, state.vertices), jnp.where(wins, found, old)

        reflected = state.tried & (state.phase == _Phase.REFLECTIONS)
        expands, hopeless = reflected & (found < old[0]), reflected & (found >= jnp.roll(old, 1))
        factor = jnp.where(expands, 1 + self.expansion, self.contraction)
        second_points = centre + factor[:, None] * (vertices - centre)

        in_vain = (state.hopeless & ~wins) | ~self._moving(space)[0]
        shrinks = (state.phase == _Phase.SECOND_POINTS) & in_vain.all()
        shrunk = vertices + self.shrink * (vertices[0] - vertices)
        return state._replace(
            vertices=vertices,
            values=values,
            trials=jnp.where(shrinks, shrunk, second_points),
            tried=jnp.where(shrinks, _used(space).at[0].set(False), expands | hopeless),
            phase=jnp.where(shrinks, _Phase.VERTICES, _Phase.SECOND_POINTS).astype(int),
            hopeless=hopeless,
            at_wall=state.at_wall | (state.tried & (found >= INFEASIBLE)).any(),
            builds=jnp.maximum(state.builds, 1),
        )

    def _next_iteration(self, state: SimplexState, space: Space) -> SimplexState:
        order = jnp.argsort(state.values, stable=True)
        vertices, moving = state.vertices[order], self._moving(space)[0]
        centre = self._centre(vertices, space)
        state = state._replace(
            vertices=vertices,
            values=state.values[order],
            trials=centre + self.reflection * (centre - vertices),
            tried=moving,
            phase=jnp.full_like(state.phase, _Phase.REFLECTIONS),
            age=state.age + moving.sum(),
        )
        state = self._reviewed(state, space)
        spent = state.iteration >= (self.max_iterations or _ITERATIONS * space.dimension)
        ending = jnp.where(spent & (state.ending == Ending.RUNNING), Ending.MAX_ITERATIONS, state.ending)
        return state._replace(
            iteration=state.iteration + (ending == Ending.RUNNING), ending=ending.astype(jnp.int32)
        )

    def _reviewed(self, state: SimplexState, space: Space) -> SimplexState:
        """End the search, or build a new simplex, where that is due."""
        vertices, best, used = state.vertices, state.best, _used(space)
        x = jnp.where(space.integer | ~used[:, None], best.x, Bend().point(vertices, space))
        rounding = (abs(vertices - vertices[0]) <= 1e-15 * abs(vertices[0])).all(axis=1)
        lost = jnp.isinf(best.value)
        collapsed = ~lost & (agree(x, best.x, space, self.tolerance) | rounding).all()
        # A simplex can collapse where there is no minimum. It counts once a new one has ended there too.
        again = agree(state.checked, best.x, space, 10 * self.tolerance)
        checks = jnp.where(collapsed, (state.checks + 1) * again, state.checks)
        confirmed = collapsed & ((checks >= jnp.where(state.at_wall, _CHECKS_AT_A_WALL, 1)) | ~used[1])
        failed = lost & ((state.builds >= _DRAWS) | ~used[1])
        # In many dimensions a simplex grows flat with age, and then crawls.
        worn = state.age >= _LIFETIME * jnp.maximum(used.sum(), 10) ** 2

        shares, signs = uniform(state.key, state.builds, 2, space.dimension)
        corner = jnp.where(lost, space.at_shares(shares), best.x)
        first = self.step * space.resolution(corner)
        edges = jnp.select(
            [lost, collapsed],
            [first, first * 0.1 ** (1 + shares) * jnp.where(signs < 0.5, -1, 1)],
            jnp.maximum(abs(x - best.x).max(axis=0), 0.1 * abs(best.x - state.corner)),
        )
        built = state._replace(
            trials=_around(corner, edges, space),
            tried=used.at[0].set(lost),
            phase=jnp.full_like(state.phase, _Phase.VERTICES),
            checked=jnp.where(collapsed, best.x, state.checked),
            checks=checks,
            at_wall=jnp.zeros((), bool),
            corner=corner,
            age=jnp.zeros_like(state.age),
            builds=state.builds + 1,
            ending=jnp.select([failed, confirmed], [Ending.FAILED, Ending.CONVERGED], state.ending),
        )
        return either(lost | collapsed | worn, built, state)

    def outcome(self, state: SimplexState) -> Outcome:
        return Outcome(state.begin, *state.best, state.iteration, state.ending)


def _used(space: Space) -> Array:
    """The simplex spans only the real parameters."""
    return jnp.arange(space.dimension + 1) <= (~space.integer).sum()


def _around(x: Array, edges: Array, space: Space) -> Array:
    """`x`, and a vertex along each real axis. An edge that would cross a bound points to the wider side."""
    inward = jnp.where(space.upper - x >= x - space.lower, abs(edges), -abs(edges))
    ends = space.clip(jnp.where(space.clip(x + edges) == x + edges, x + edges, x + inward))
    numbers = jnp.where(space.integer, -1, jnp.cumsum(~space.integer))
    return Bend().sample(jnp.where(jnp.arange(space.dimension + 1)[:, None] == numbers, ends, x), space)
