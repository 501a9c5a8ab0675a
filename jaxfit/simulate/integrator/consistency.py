"""The move that makes a DAE's algebraic states consistent: Newton's method, with steps cut as needed."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure
from jaxfit.core.safe_derivatives import safely
from jaxfit.lanes.program import Changes, Lane
from jaxfit.simulate.dynamics import uneven_direction
from jaxfit.simulate.integrator.domain_check import margin_of
from jaxfit.simulate.integrator.integrate import Integration

_MOST_ITERATIONS = 200
_MOST_SINGULAR = 4  # matrices in a row, each at another guess
_WORST_CONDITION = 1e13  # beyond which a matrix is singular but for rounding


class Consistency:
    def __init__(self, integration: Integration) -> None:
        self.integration, self.algebraic = integration, integration.dynamics.algebraic
        self.pattern = pattern = integration.dynamics.pattern
        # The differential states stay, so their rows and columns are those of the identity.
        self._kept = self.algebraic[pattern.rows] & self.algebraic[pattern.columns]
        self._identity = ~self.algebraic[pattern.rows] & (pattern.rows == pattern.columns)

    def begin(self, job: Lane) -> Changes:
        return {
            "consistent": jnp.array(False),
            **dict.fromkeys(("iterations", "singular"), jnp.int32(0)),
            "length": jnp.zeros((), job.y0.dtype),  # of the last step, in tolerances
            "anchor": job.y0,  # the guess with the lowest residual so far
            "residual": jnp.full((), jnp.inf, job.y0.dtype),
            "share": jnp.full((), 0.5, job.y0.dtype),  # that is kept of a step that went too far
            "sizes": jnp.ones_like(job.y0),  # of the equations, so that their units do not matter
        }

    def is_due(self, lane: Lane) -> Array:
        return ~lane.consistent & (lane.failure == Failure.NONE)

    def _newton(self, lane: Lane) -> tuple[Array, Array, Array]:
        """The next guess, the residual and the matrix. At a solution, the guess has its derivative."""
        y, field = jnp.where(self.algebraic, stop_gradient(lane.y), lane.y), self.integration.field(lane)
        _, jacobian, _ = field.linearised(*stop_gradient((lane.t, y)))
        residual = jnp.where(self.algebraic, self._equations(lane, y), 0)
        matrix = jnp.where(self._kept, stop_gradient(jacobian), self._identity)
        return jnp.where(self.algebraic, y - self.pattern.solve(matrix, residual), y), residual, matrix

    def _equations(self, lane: Lane, y: Array) -> Array:
        """A guess outside their domain gives NaN, or it might find a root of their continuation."""
        integration = self.integration
        if not integration.dynamics.is_continued:
            return integration.field(lane).rate(lane.t, y)
        margin = stop_gradient(jnp.where(self.algebraic, 0, margin_of(lane, y)))
        t = integration.model_time(lane, lane.t)
        return safely(integration.dynamics.continued.within)(margin, t, y, lane.piece, lane.args)

    def solution(self, lane: Lane) -> Changes:
        return {"y": self._newton(lane)[0]}

    def _is_singular(self, matrix: Array, sizes: Array) -> Array:
        """By how much terms cancel. Unlike a condition number, the second round is free of units."""
        for _ in range(2):
            before = sizes
            sizes = self.pattern.times(abs(matrix), abs(self.pattern.solve(matrix, uneven_direction(sizes))))
        return jnp.any(sizes > _WORST_CONDITION * before)

    def iterate(self, lane: Lane) -> Changes:
        y, residual, matrix = self._newton(lane)
        rtol = jnp.maximum(0.1 * lane.rtol, 16 * jnp.finfo(y.dtype).eps)
        tolerance = stop_gradient(0.1 * self.integration.atol(lane) + rtol * abs(lane.y))
        sizes = self.pattern.times(abs(matrix), jnp.ones_like(tolerance))
        leads_on = jnp.isfinite(y).all() & ~self._is_singular(matrix, sizes)
        first, step = lane.iterations == 0, stop_gradient(abs(y - lane.y))
        # Beside a steep root or logarithm the steps are short too, but they grow.
        length = jnp.max(jnp.where(step <= rtol * abs(lane.y), 0, step / tolerance))
        converged = leads_on & (length <= jnp.where(first, 0, jnp.minimum(lane.length, 1)))
        # The rounding in an equation that is solved must not hide the progress in another.
        rounding = self.pattern.times(abs(matrix), stop_gradient(rtol * abs(lane.y)))
        excess = jnp.maximum(abs(stop_gradient(residual)) - rounding, 0)
        size = jnp.sum((excess / lane.sizes) ** 2)
        # A guess that is better, but from which no step leads on, lies on a plateau.
        better = ((size <= lane.residual) & leads_on) | first | (lane.singular > 0)
        singular = jnp.where(better & ~leads_on, lane.singular + 1, 0)
        # A guess at which Newton's method cannot start is moved, differently for each state.
        moved = lane.y + uneven_direction(abs(lane.y) + 1) / 2
        guess = jnp.where(
            singular > 0, moved, jnp.where(better, y, lane.anchor + lane.share * (lane.y - lane.anchor))
        )
        hopeless = singular >= _MOST_SINGULAR
        failure = jnp.select(
            [
                converged,
                hopeless & jnp.isfinite(residual).all(),
                hopeless | (lane.iterations >= _MOST_ITERATIONS),
            ],
            [Failure.NONE, Failure.HIGHER_INDEX, Failure.INCONSISTENT],
            Failure.NONE,
        )
        changes = {
            "y": jnp.where(self.algebraic & ~converged, stop_gradient(guess), y),
            "consistent": converged,
            "iterations": jnp.where(converged, 0, lane.iterations + 1),
            "singular": jnp.where(converged, 0, singular),
            "length": length,
            "anchor": jnp.where(better, lane.y, lane.anchor),
            "residual": jnp.where(better, jnp.sum((excess / sizes) ** 2), lane.residual),
            "sizes": jnp.where(better, sizes, lane.sizes),
            "share": jnp.where(better, 0.5, jnp.maximum(0.8 * lane.share, 1e-3)),
            "failure": failure,
        }
        if hasattr(lane, "slip"):  # see `Refinement`
            slips = converged & (step > rtol * abs(lane.y))
            changes["slip"] = jnp.where(slips, jnp.maximum(lane.slip, step), lane.slip)
            changes["peak"] = jnp.where(converged, jnp.maximum(lane.peak, stop_gradient(abs(y))), lane.peak)
        return changes
