"""Finds the scale factors, offsets and noise levels whose best values have a closed form."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.formulas.linearity import Dependence, dependence
from jaxfit.formulas.tree import Formula
from jaxfit.objective.data.row_formulas import PARAMETER, Group, slot
from jaxfit.objective.noise.model import Noise
from jaxfit.objective.readout.observer import Observer


class SolvedBlock(NamedTuple):
    """The positions of parameters that are solved for together, and the rows of their measurements."""

    parameters: tuple[int, ...]
    rows: np.ndarray


class _FormulaUse(NamedTuple):
    """Rows that have one template, and the same parameters in its slots."""

    template: Formula
    parameters: list[int]  # for each slot, the position of its parameter, or -1
    rows: np.ndarray

    def dependence(self, parameters: Collection[int]) -> Dependence:
        slots = {slot(number) for number, parameter in enumerate(self.parameters) if parameter in parameters}
        return dependence(self.template, slots)


_Uses = dict[int, list[_FormulaUse]]  # by the position of each parameter that formulas read


def find_blocks(
    observer: Observer, noise: Noise, candidates: Collection[int], with_levels: bool
) -> tuple[list[SolvedBlock], list[SolvedBlock]]:
    """Return the blocks of one or two scale factors and offsets, and the blocks of one noise level.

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
    return _scale_blocks(only_in_values, in_values, noise, level_of), levels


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
        law = noise.common_law(rows)
        # Their best values must not depend on a noise level that is solved for after them.
        if is_linear and law and law.is_normal and len(set(level_of[rows].tolist())) == 1:
            block_of[rows], blocks[parameters[0]] = parameters[0], SolvedBlock(parameters, rows)
    return list(blocks.values())


def _uses(groups: Sequence[Group]) -> _Uses:
    uses: _Uses = defaultdict(list)
    for template, rows, kinds, positions in groups:
        if (is_parameter := kinds == PARAMETER).any():
            patterns, pattern_of = np.unique(
                np.where(is_parameter, positions, -1), axis=1, return_inverse=True
            )
            for number, pattern in enumerate(patterns.T.tolist()):
                use = _FormulaUse(template, pattern, rows[pattern_of.ravel() == number])
                for parameter in set(pattern):
                    uses[parameter].append(use)
    return dict(uses)


def _is_factor(parameter: int, uses: Sequence[_FormulaUse]) -> bool:
    """Whether each of these formulas is proportional to the parameter."""
    return all(use.dependence([parameter]) == Dependence.PROPORTIONAL for use in uses)
