"""The move that makes a DAE's algebraic states consistent: Newton's method, with steps halved as needed."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Lane
from jaxfit.simulate.integrate import Integration

_MOST_ITERATIONS = 200
_MOST_SINGULAR = 4  # matrices in a row, each at another guess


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
            "anchor": job.y0,  # the guess with the lowest residual so far
            "residual": jnp.full((), jnp.inf, job.y0.dtype),
        }

    def is_due(self, lane: Lane) -> Array:
        return ~lane.consistent & (lane.failure == Failure.NONE)

    def _newton(self, lane: Lane) -> tuple[Array, Array]:
        """The next guess and the residual. At a solution, the former has the solution's derivative."""
        y, field = jnp.where(self.algebraic, stop_gradient(lane.y), lane.y), self.integration.field(lane)
        _, jacobian, _ = field.linearised(*stop_gradient((lane.t, y)))
        residual = jnp.where(self.algebraic, field.rate(lane.t, y), 0)
        matrix = jnp.where(self._kept, stop_gradient(jacobian), self._identity)
        return jnp.where(self.algebraic, y - self.pattern.solve(matrix, residual), y), residual

    def solution(self, lane: Lane) -> Changes:
        return {"y": self._newton(lane)[0]}

    def iterate(self, lane: Lane) -> Changes:
        y, residual = self._newton(lane)
        size = stop_gradient(jnp.sum(residual**2))
        rtol = jnp.maximum(0.1 * lane.rtol, 16 * jnp.finfo(y.dtype).eps)
        converged = jnp.all(abs(y - lane.y) <= 0.1 * lane.atol + rtol * abs(lane.y))
        first = lane.iterations == 0
        better = (size < lane.residual) | first | (lane.singular > 0)
        singular = jnp.where(better & ~jnp.isfinite(y).all(), lane.singular + 1, 0)
        # A guess at which Newton's method cannot start is moved, differently for each state.
        moved = lane.y + (abs(lane.y) + 1) * (0.5 + np.cos(np.arange(len(y), dtype=np.float32)) / 4)
        guess = jnp.where(singular > 0, moved, jnp.where(better, y, (lane.anchor + lane.y) / 2))
        hopeless = singular >= _MOST_SINGULAR
        failure = jnp.select(
            [converged, hopeless & jnp.isfinite(size), hopeless | (lane.iterations >= _MOST_ITERATIONS)],
            [Failure.NONE, Failure.HIGHER_INDEX, Failure.INCONSISTENT],
            Failure.NONE,
        )
        return {
            "y": jnp.where(self.algebraic & ~converged, stop_gradient(guess), y),
            "consistent": converged,
            "iterations": jnp.where(converged, 0, lane.iterations + 1),
            "singular": jnp.where(converged, 0, singular),
            "anchor": jnp.where(better, lane.y, lane.anchor),
            "residual": jnp.where(better, size, lane.residual),
            "failure": failure,
        }
