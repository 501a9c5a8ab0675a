"""Solves for the best scale factors, offsets and noise levels, within their bounds."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.objective.closed_form.search import Block
from jaxfit.objective.likelihood.terms import Data
from jaxfit.objective.noise.model import Noise
from jaxfit.objective.picking import sums_by_group, take
from jaxfit.objective.readout.observer import Observer

_FEW_BLOCKS = 8  # whose sums are masked ones, which vectorise


class ClosedForm:
    def __init__(self, observer: Observer, noise: Noise, scales: list[Block], levels: list[Block]) -> None:
        self._observer, self._noise, self._scales, self._levels = observer, noise, scales, levels
        self.positions = sorted(one for block in (*scales, *levels) for one in block.parameters)
        rows = np.concatenate([np.zeros(0, int), *(block.rows for block in levels)])
        self.solved_levels = np.isin(np.arange(len(observer.noise_levels)), noise.level_of[rows])

    def solve(self, data: Data, simulated: Array, theta: Array) -> Array:
        """One member's parameters, with the best values in place."""
        levels = np.array([block.parameters[0] for block in self._levels], int)
        theta = theta.at[levels].set(1)
        precisions = self._noise.precisions(
            jnp.log(self._observer.noise_levels(theta, simulated)), data.weights
        )
        if self._scales:
            theta = self._with_scales(data, simulated, theta, precisions)
        if not self._levels:
            return theta
        z = self._deviations(data, simulated, theta) * precisions
        counts = jnp.maximum(self._sums(self._levels, data.weights > 0), 1)

        def mean(values: Array) -> Array:
            return self._sums(self._levels, values) / counts

        best = jnp.ones(len(levels))
        for law, mask in self._noise.laws.items():
            if (has_law := mask[[block.rows[0] for block in self._levels]]).any():
                best = jnp.where(has_law, law.best_level(z, mean), best)
        lower, upper = data.limits[:, levels]
        return theta.at[levels].set(jnp.clip(best, jnp.maximum(lower, 1e-150), upper))

    def _deviations(self, data: Data, simulated: Array, theta: Array) -> Array:
        predicted = self._observer.values(theta, simulated)[: len(data.measured)]
        return self._noise.deviations(predicted, data.measured, data.weights)

    def _sums(self, blocks: Sequence[Block], values: Array) -> Array:
        block_of = np.full(len(values), len(blocks), np.int32)
        for number, block in enumerate(blocks):
            block_of[block.rows] = number
        if len(blocks) <= _FEW_BLOCKS:
            return jnp.stack(
                [jnp.where(block_of == number, values, 0.0).sum() for number in range(len(blocks))]
            )
        return sums_by_group(values.astype(float), block_of, len(blocks))

    def _with_scales(self, data: Data, simulated: Array, theta: Array, precisions: Array) -> Array:
        """The deviations are `base` + u `first` + v `second`. On log scale, u is the factor's logarithm."""
        blocks, noise = self._scales, self._noise
        ones, twos = (np.array([block.parameters[place] for block in blocks]) for place in (0, -1))
        logged, paired = noise.log_unit[[block.rows[0] for block in blocks]] > 0, ones != twos
        origin = theta.at[twos].set(0).at[ones].set(logged.astype(float))
        count = len(data.measured)
        start = self._observer.values(origin, simulated)[:count]
        # A step as long as the bounds keeps a small factor's effect from being lost beside an offset.
        reach = abs(data.limits).max(axis=0)
        reach = jnp.where((reach > 0) & (reach < jnp.inf), jnp.minimum(reach, 1e30), 1)

        def slopes(positions: np.ndarray, moved: np.ndarray) -> Array:
            own = np.zeros(count, int)
            for block, position in zip(blocks, positions, strict=True):
                own[block.rows] = position
            far = origin.at[positions[moved]].set(reach[positions[moved]])
            return (self._observer.values(far, simulated)[:count] - start) / take(reach, own)

        limits, signs, positive = data.limits[:, ones], jnp.ones(len(blocks)), start
        if logged.any():  # there the factor has the sign of what it multiplies
            positive = jnp.where(noise.log_unit > 0, abs(start), start)
            signs = jnp.where(self._sums(blocks, (start < 0) & (data.weights > 0)) > 0, -1.0, 1.0)
            sizes = jnp.where(signs < 0, -limits[::-1], limits)
            limits = jnp.where(logged, jnp.log(jnp.maximum(sizes, 1e-300)), limits)
        first = jnp.asarray(1 / np.where(noise.log_unit > 0, noise.log_unit, 1))
        if not logged.all():
            first = jnp.where(noise.log_unit > 0, first, slopes(ones, ~logged))
        first, base = first * precisions, noise.deviations(positive, data.measured, data.weights) * precisions
        first = jnp.where(data.weights == 0, 0, first)
        uu, ub = self._sums(blocks, first**2), self._sums(blocks, first * base)
        u = _along(uu, ub, limits)
        if paired.any():
            second = jnp.where(data.weights == 0, 0, slopes(twos, paired) * precisions)
            uv, vv, vb = (self._sums(blocks, second * other) for other in (first, second, base))
            both = _in_box((uu, uv, vv), (ub, vb), limits, data.limits[:, twos])
            u, theta = jnp.where(paired, both[0], u), theta.at[twos[paired]].set(both[1][paired])
        best = jnp.where(logged, signs * jnp.exp(jnp.where(logged, u, 0)), u)
        return theta.at[ones].set(jnp.clip(best, *data.limits[:, ones]))


def _along(curvature: Array, slope: Array, limits: Array) -> Array:
    return jnp.clip(jnp.where(curvature > 0, -slope / curvature, 0), *limits)


def _in_box(curvature: tuple, slope: tuple, u_limits: Array, v_limits: Array) -> tuple[Array, Array]:
    """The minimum of a quadratic in (u, v). It lies inside the box, or else on one of its four edges."""
    (uu, uv, vv), (ub, vb) = curvature, slope
    determinant = uu * vv - uv**2
    u, v = (uv * vb - vv * ub) / determinant, (uv * ub - uu * vb) / determinant
    inside = (determinant > 1e-14 * uu * vv) & (u == jnp.clip(u, *u_limits)) & (v == jnp.clip(v, *v_limits))
    # Where a bound is infinite, the line through 0 stands in for that edge.
    u_edges, v_edges = (
        jnp.where(jnp.isinf(limits), jnp.clip(0, *limits), limits) for limits in (u_limits, v_limits)
    )
    us = jnp.concatenate([u_edges, _along(uu, ub + uv * v_edges, u_limits)])
    vs = jnp.concatenate([_along(vv, vb + uv * u_edges, v_limits), v_edges])
    costs = us * (uu * us / 2 + uv * vs + ub) + vs * (vv * vs / 2 + vb)
    best = jnp.arange(4)[:, None] == jnp.argmin(costs, axis=0)
    on_edge = (jnp.where(best, values, 0).sum(axis=0) for values in (us, vs))
    return jnp.where(inside, u, next(on_edge)), jnp.where(inside, v, next(on_edge))
