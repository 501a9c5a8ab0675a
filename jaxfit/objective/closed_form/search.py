"""Finds the scale factors, offsets and noise levels whose best values have a closed form."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.formulas.linearity import Dependence, dependence
from jaxfit.formulas.tree import Formula
from jaxfit.objective.data.row_formulas import PARAMETER, Group, slot
from jaxfit.objective.noise.model import Noise
from jaxfit.objective.readout.observer import Observer


class _Case(NamedTuple):
    """Rows with one template, and the same parameters in its slots."""

    template: Formula
    parameters: list[int]  # of each slot, or -1
    rows: np.ndarray

    def dependence(self, chosen: Collection[int]) -> Dependence:
        slots = {slot(number) for number, parameter in enumerate(self.parameters) if parameter in chosen}
        return dependence(self.template, slots)


class Block(NamedTuple):
    """Parameters that are solved for together, and their measurements."""

    parameters: tuple[int, ...]
    rows: np.ndarray


def _cases(groups: Sequence[Group]) -> Iterator[_Case]:
    for template, rows, kinds, positions in groups:
        if (kinds == PARAMETER).any():
            patterns, inverse = np.unique(
                np.where(kinds == PARAMETER, positions, -1), axis=1, return_inverse=True
            )
            for number, pattern in enumerate(patterns.T.tolist()):
                yield _Case(template, pattern, rows[inverse.ravel() == number])


def _by_parameter(groups: Sequence[Group]) -> dict[int, list[_Case]]:
    found: dict[int, list[_Case]] = {}
    for case in _cases(groups):
        for parameter in dict.fromkeys(case.parameters):
            found.setdefault(parameter, []).append(case)
    return found


def find_blocks(
    observer: Observer, noise: Noise, candidates: Collection[int], with_levels: bool
) -> tuple[list[Block], list[Block]]:
    """Blocks of one or two scale factors and offsets, and blocks of one noise level.

    `candidates` are the positions of parameters that only formulas read.
    """
    in_values, in_noise = _by_parameter(observer.values.groups), _by_parameter(observer.noise_levels.groups)
    level_of, levels = np.full(len(noise.log_unit), -1), []
    for parameter in candidates if with_levels else ():
        cases = in_noise.get(parameter, [])
        if cases and parameter not in in_values and all(_is_factor(case, parameter) for case in cases):
            rows = np.flatnonzero(np.isin(noise.level_of, np.concatenate([case.rows for case in cases])))
            law = noise.common_law(rows)
            if (level_of[rows] < 0).all() and law and law.has_best_level:
                level_of[rows] = parameter
                levels.append(Block((parameter,), rows))
    block_of, scales = np.full(len(noise.log_unit), -1), dict[int, Block]()
    for parameter in candidates:
        if parameter not in in_values or parameter in in_noise:
            continue
        rows = np.concatenate([case.rows for case in in_values[parameter]])
        if rows.max() >= len(block_of):  # a constraint reads it
            continue
        met = [scales[first] for first in set(block_of[rows].tolist()) - {-1}]
        chosen = (*(other for block in met for other in block.parameters), parameter)
        rows = np.unique(np.concatenate([rows, *(block.rows for block in met)]))
        cases = [case for one in chosen for case in in_values[one]]
        if noise.log_unit[rows].any():  # there a factor is an offset
            solvable = (
                len(chosen) == 1
                and noise.log_unit[rows].all()
                and all(_is_factor(c, parameter) for c in cases)
            )
        else:
            solvable = len(chosen) <= 2 and all(case.dependence(chosen) < Dependence.OTHER for case in cases)
        # Their best values must not depend on a noise level that is solved for after them.
        law = noise.common_law(rows)
        if solvable and law and law.is_normal and len(set(level_of[rows].tolist())) == 1:
            block_of[rows], scales[chosen[0]] = chosen[0], Block(chosen, rows)
    return list(scales.values()), levels


def _is_factor(case: _Case, parameter: int) -> bool:
    return case.dependence([parameter]) == Dependence.PROPORTIONAL
