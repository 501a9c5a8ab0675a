"""Scale factors, offsets and noise levels whose best values have a closed form, and so need no search.

`find_closed_form` finds such parameters in the formulas of the observables. `ClosedForm` then solves for them
in each evaluation, within their bounds. A *block* is one or two parameters that are solved for together.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.formulas.linearity import Dependence, degree, dependence
from jaxfit.formulas.tree import Formula
from jaxfit.objective.data.row_formulas import PARAMETER, Group, slot
from jaxfit.objective.likelihood.terms import Data
from jaxfit.objective.noise.model import Noise
from jaxfit.objective.picking import sums_by_group, take
from jaxfit.objective.readout.observer import Observer

_FEW_BLOCKS = 8  # up to this many, each has a masked sum of its own, which vectorises
_HUGE = 1e150  # stands for the infinite bound of a divisor


class SolvedBlock(NamedTuple):
    """The positions of parameters that are solved for together, and the rows of their measurements."""

    parameters: tuple[int, ...]
    rows: np.ndarray
    divides: bool = False  # whether it is one parameter by which the observables are divided


class _FormulaUse(NamedTuple):
    """Rows that have one template, and the same parameters in its slots."""

    template: Formula
    parameters: list[int]  # for each slot, the position of its parameter, or -1
    rows: np.ndarray

    def dependence(self, parameters: Collection[int]) -> Dependence:
        return dependence(self.template, self.slots_of(parameters))

    def slots_of(self, parameters: Collection[int]) -> set[Formula]:
        return {slot(number) for number, parameter in enumerate(self.parameters) if parameter in parameters}


_Uses = dict[int, list[_FormulaUse]]  # by the position of each parameter that formulas read


def find_closed_form(
    observer: Observer, noise: Noise, candidates: Collection[int], with_levels: bool
) -> "ClosedForm | None":
    """Return the solver for those of the `candidates` that have a closed form, or None if none has.

    `candidates` are the positions of parameters that only formulas read. Noise levels are solved for only
    `with_levels`, since only a likelihood has a best one.
    """
    in_values, in_noise = _uses(observer.values.groups), _uses(observer.noise_levels.groups)
    # For each measurement, the parameter that is solved for as its noise level, or -1.
    level_of, levels = np.full(len(noise.level_of), -1), []
    for parameter in candidates:
        uses = in_noise.get(parameter)
        if with_levels and uses and parameter not in in_values and _is_factor(parameter, uses):
            rows = np.flatnonzero(np.isin(noise.level_of, np.concatenate([use.rows for use in uses])))
            law = noise.common_law(rows)
            if (level_of[rows] < 0).all() and law and law.has_best_level:
                level_of[rows] = parameter
                levels.append(SolvedBlock((parameter,), rows))
    only_in_values = [
        position for position in candidates if position in in_values and position not in in_noise
    ]
    scales = _scale_blocks(only_in_values, in_values, noise, level_of)
    return ClosedForm(observer, noise, scales, levels) if scales or levels else None


def _scale_blocks(
    candidates: Sequence[int], in_values: _Uses, noise: Noise, level_of: np.ndarray
) -> list[SolvedBlock]:
    """Group the candidates that share measurements into blocks, as long as a block stays solvable."""
    # Blocks are known by their first parameter, and `block_of` has that of each measurement, or -1.
    block_of, blocks = np.full(len(level_of), -1), dict[int, SolvedBlock]()
    for parameter in candidates:
        rows = np.concatenate([use.rows for use in in_values[parameter]])
        if rows.max() >= len(block_of):  # a constraint reads it
            continue
        overlapping = [blocks[first] for first in set(block_of[rows].tolist()) - {-1}]
        parameters = (*(other for block in overlapping for other in block.parameters), parameter)
        rows = np.unique(np.concatenate([rows, *(block.rows for block in overlapping)]))
        uses = [use for position in parameters for use in in_values[position]]
        if noise.log_unit[rows].any():  # on log scale only a lone factor is linear, as an offset
            is_linear = len(parameters) == 1 and noise.log_unit[rows].all() and _is_factor(parameter, uses)
        else:
            is_linear = len(parameters) <= 2 and all(
                use.dependence(parameters) < Dependence.OTHER for use in uses
            )
        if is_linear and _is_least_squares(rows, noise, level_of):
            block_of[rows], blocks[parameters[0]] = parameters[0], SolvedBlock(parameters, rows)
    for parameter in candidates:  # a divisor is solved for by its reciprocal, and shares its rows with none
        uses = in_values[parameter]
        rows = np.unique(np.concatenate([use.rows for use in uses]))
        if rows.max() >= len(block_of) or (block_of[rows] >= 0).any():
            continue
        divides = all(degree(use.template, use.slots_of([parameter])) == -1 for use in uses)
        has_one_scale = len(set((noise.log_unit[rows] > 0).tolist())) == 1
        if divides and has_one_scale and _is_least_squares(rows, noise, level_of):
            block_of[rows], blocks[parameter] = parameter, SolvedBlock((parameter,), rows, divides=True)
    return list(blocks.values())


def _is_least_squares(rows: np.ndarray, noise: Noise, level_of: np.ndarray) -> bool:
    """Whether these rows have normal noise, and their weights do not wait for levels that are solved for."""
    law = noise.common_law(rows)
    return bool(law and law.is_normal) and len(set(level_of[rows].tolist())) == 1


def _uses(groups: Sequence[Group]) -> _Uses:
    uses: _Uses = defaultdict(list)
    for template, rows, kinds, positions in groups:
        if (is_parameter := kinds == PARAMETER).any():
            parameters = np.where(is_parameter, positions, -1)  # [slot, row]
            patterns, pattern_of = np.unique(parameters, axis=1, return_inverse=True)
            for number, pattern in enumerate(patterns.T.tolist()):
                use = _FormulaUse(template, pattern, rows[pattern_of.ravel() == number])
                for parameter in set(pattern):
                    uses[parameter].append(use)
    return dict(uses)


def _is_factor(parameter: int, uses: Sequence[_FormulaUse]) -> bool:
    """Whether each of these formulas is proportional to the parameter."""
    return all(use.dependence([parameter]) == Dependence.PROPORTIONAL for use in uses)


class ClosedForm:
    """Solves the blocks of scale factors and offsets, and then the blocks of one noise level each.

    Attributes:
        scale_blocks, level_blocks: The blocks of these two kinds.
        positions: The positions of all parameters that it solves for.
        solved_levels: A mask of the observer's noise levels that have such a parameter as a factor.
    """

    def __init__(
        self, observer: Observer, noise: Noise, scales: list[SolvedBlock], levels: list[SolvedBlock]
    ) -> None:
        self._observer, self._noise = observer, noise
        self.scale_blocks, self.level_blocks = scales, levels
        self.positions = sorted(position for block in (*scales, *levels) for position in block.parameters)
        rows = np.concatenate([np.zeros(0, int), *(block.rows for block in levels)])
        self.solved_levels = np.isin(np.arange(len(observer.noise_levels)), noise.level_of[rows])

    def solve(self, data: Data, simulated: Array, theta: Array) -> Array:
        """Return one member's parameters, with the best values in place."""
        # Set the solved factors of the noise to 1. The standardised deviations `z` then give their optimum.
        levels = np.array([block.parameters[0] for block in self.level_blocks], int)
        theta = theta.at[levels].set(1)
        log_levels = jnp.log(self._observer.noise_levels(theta, simulated))
        precisions = self._noise.precisions(log_levels, data.weights)
        if self.scale_blocks:
            theta = self._with_scales(data, simulated, theta, precisions)
        if not self.level_blocks:
            return theta
        predicted = self._observer.values(theta, simulated)[: len(data.measured)]
        z = self._noise.deviations(predicted, data) * precisions
        counts = jnp.maximum(_sums(self.level_blocks, data.weights > 0), 1)
        best = jnp.ones(len(levels))
        for law, mask in self._noise.laws.items():
            if (has_law := mask[[block.rows[0] for block in self.level_blocks]]).any():
                best = jnp.where(
                    has_law, law.best_level(z, lambda x: _sums(self.level_blocks, x) / counts), best
                )
        lower, upper = data.limits[:, levels]
        return theta.at[levels].set(jnp.clip(best, jnp.maximum(lower, 1e-150), upper))

    def _with_scales(self, data: Data, simulated: Array, theta: Array, precisions: Array) -> Array:
        """Solve a linear least-squares problem for each block.

        A block has a parameter u, and perhaps another, v. Its residuals are `base` + u `by_u` + v `by_v`.
        On log scale there is no v, and u is the logarithm of a factor. Nor has a divisor a v: its factor is
        its reciprocal.
        """
        blocks, noise, count = self.scale_blocks, self._noise, len(data.measured)
        u_positions = np.array([block.parameters[0] for block in blocks])
        v_positions = np.array([block.parameters[-1] for block in blocks])
        is_log_row, has_v = noise.log_unit > 0, u_positions != v_positions
        is_log = is_log_row[[block.rows[0] for block in blocks]]
        divides, is_divided_row = np.array([block.divides for block in blocks]), np.zeros(count, bool)
        for block in blocks:
            is_divided_row[block.rows] = block.divides and not is_log_row[block.rows[0]]
        # The residuals are linear around u = v = 0. On log scale, u = 0 is a factor of 1. A divisor is set to
        # 1 too, which gives its slope.
        origin = theta.at[v_positions].set(0).at[u_positions].set((is_log | divides).astype(float))
        at_origin = self._observer.values(origin, simulated)[:count]
        # A step as long as the bounds keeps a small factor's effect from being lost beside an offset.
        steps = abs(data.limits).max(axis=0)
        steps = jnp.where((steps > 0) & (steps < jnp.inf), jnp.minimum(steps, 1e30), 1)

        def slopes(positions: np.ndarray, is_moved: np.ndarray) -> Array:
            """Return the slope of each row by its block's parameter. A difference is exact for a line."""
            parameter_of = np.zeros(count, int)
            for block, position in zip(blocks, positions, strict=True):
                parameter_of[block.rows] = position
            far = origin.at[positions[is_moved]].set(steps[positions[is_moved]])
            return (self._observer.values(far, simulated)[:count] - at_origin) / take(steps, parameter_of)

        limits, signs, positive = data.limits[:, u_positions], jnp.ones(len(blocks)), at_origin
        if is_log.any():  # there the factor has the sign of what it multiplies
            positive = jnp.where(is_log_row, abs(at_origin), at_origin)
            signs = jnp.where(_sums(blocks, (at_origin < 0) & (data.weights > 0)) > 0, -1.0, 1.0)
            sizes = jnp.where(signs < 0, -limits[::-1], limits)
            limits = jnp.where(is_log, jnp.log(jnp.maximum(sizes, 1e-300)), limits)
        by_u = jnp.asarray(1 / np.where(is_log_row, noise.log_unit, 1))
        if not (is_log | divides).all():
            by_u = jnp.where(is_log_row, by_u, slopes(u_positions, ~(is_log | divides)))
        if divides.any():  # the bounds of a divisor are applied last
            limits = jnp.where(divides, np.array([[-np.inf], [np.inf]]), limits)
            by_u = jnp.where(is_divided_row, at_origin, by_u)
            positive = jnp.where(is_divided_row, 0, positive)
        by_u = jnp.where(data.weights == 0, 0, by_u * precisions)
        base = noise.deviations(positive, data) * precisions
        # The entries of the normal equations: `uv` is the product of `by_u` and `by_v`, and b is `base`.
        uu, ub = _sums(blocks, by_u**2), _sums(blocks, by_u * base)
        u = _minimum_on_line(uu, ub, limits)
        if has_v.any():
            by_v = jnp.where(data.weights == 0, 0, slopes(v_positions, has_v) * precisions)
            uv, vv, vb = (_sums(blocks, by_v * other) for other in (by_u, by_v, base))
            paired_u, v = _minimum_in_box((uu, uv, vv), (ub, vb), limits, data.limits[:, v_positions])
            u, theta = jnp.where(has_v, paired_u, u), theta.at[v_positions[has_v]].set(v[has_v])
        best = jnp.where(is_log, signs * jnp.exp(jnp.where(is_log, u, 0)), u)
        if divides.any():
            limits = data.limits[:, u_positions]
            limits = jnp.where(is_log & (signs * limits < 0), 0, limits)  # the other sign has no logarithm
            best = jnp.where(divides, _divisor(best, limits), best)
        return theta.at[u_positions].set(jnp.clip(best, *data.limits[:, u_positions]))


def _divisor(factor: Array, limits: Array) -> Array:
    """Return the divisor within the limits whose reciprocal is nearest to the best factor."""
    lower, upper = limits = jnp.clip(limits, -_HUGE, _HUGE)
    divisor = 1 / jnp.where(factor == 0, 1, factor)
    is_allowed = (factor != 0) & (lower <= divisor) & (divisor <= upper)
    # Distances would all round to the same if the factor is huge, so it is compared with their middle.
    of_lower, of_upper = jnp.where(limits == 0, np.array([[np.inf], [-np.inf]]), 1 / limits)
    is_nearer_lower = (factor > (of_lower + of_upper) / 2) == (of_lower > of_upper)
    return jnp.where(is_allowed, divisor, jnp.where(is_nearer_lower, lower, upper))


def _sums(blocks: Sequence[SolvedBlock], values: Array) -> Array:
    """Add up `values`, which has an entry for each measurement, over the rows of each block."""
    block_of = np.full(len(values), len(blocks), np.int32)
    for number, block in enumerate(blocks):
        block_of[block.rows] = number
    if len(blocks) <= _FEW_BLOCKS:
        return jnp.stack([jnp.where(block_of == number, values, 0.0).sum() for number in range(len(blocks))])
    return sums_by_group(values.astype(float), block_of, len(blocks))


def _minimum_on_line(curvature: Array, slope: Array, limits: Array) -> Array:
    return jnp.clip(jnp.where(curvature > 0, -slope / curvature, 0), *limits)


def _minimum_in_box(curvature: tuple, slope: tuple, u_limits: Array, v_limits: Array) -> tuple[Array, Array]:
    """Minimise a quadratic in (u, v). The minimum lies inside the box, or else on one of its four edges."""
    (uu, uv, vv), (ub, vb) = curvature, slope
    determinant = uu * vv - uv**2
    u, v = (uv * vb - vv * ub) / determinant, (uv * ub - uu * vb) / determinant
    inside = (determinant > 1e-14 * uu * vv) & (u == jnp.clip(u, *u_limits)) & (v == jnp.clip(v, *v_limits))
    # Where a bound is infinite, the line through 0 stands in for that edge.
    u_edges, v_edges = (
        jnp.where(jnp.isinf(limits), jnp.clip(0, *limits), limits) for limits in (u_limits, v_limits)
    )
    us = jnp.concatenate([u_edges, _minimum_on_line(uu, ub + uv * v_edges, u_limits)])
    vs = jnp.concatenate([_minimum_on_line(vv, vb + uv * u_edges, v_limits), v_edges])
    costs = us * (uu * us / 2 + uv * vs + ub) + vs * (vv * vs / 2 + vb)
    is_best = jnp.arange(4)[:, None] == jnp.argmin(costs, axis=0)
    edge_u, edge_v = (jnp.where(is_best, values, 0).sum(axis=0) for values in (us, vs))
    return jnp.where(inside, u, edge_u), jnp.where(inside, v, edge_v)
