"""A gene circuit as plain data: what a circuit file states, and what synthetic problems build."""

from dataclasses import dataclass

import numpy as np

MITOSIS_TIME, DIVISION_TIME = 16.0, 21.1  # minutes; nothing is produced in between


@dataclass(frozen=True, eq=False)
class Circuit:
    """Genes in a row of nuclei that divide once, from cycle 13 to cycle 14.

    `values`, `free` and `limits` have the keys "R", "m", "h", "D" and "half_life" (each [gene]),
    "T" [gene, gene] and "E" [gene, input]. `dynamics` explains them. In shapes, nuclei13 and nuclei14 are the
    numbers of nuclei in the two cycles.
    """

    genes: tuple[str, ...]
    inputs: tuple[str, ...]
    parent: np.ndarray  # [nuclei14], the index of each nucleus's parent in cycle 13
    initial: np.ndarray  # [gene, nuclei13], at time 0
    input_times: np.ndarray  # [k], from 0 to the last of `times` or beyond
    input_levels: np.ndarray  # [k, input, nuclei14]; levels of cycle 13 are copied to the daughters
    maternal: np.ndarray | None  # [nuclei14]; u[a, i] gains m[a] * maternal[i]. None where m plays no part
    maternal_early: np.ndarray | None  # [nuclei13]
    times: np.ndarray  # [n], sorted
    levels: tuple[np.ndarray, ...]  # n arrays [gene, nuclei at that time], NaN where missing
    weights: tuple[np.ndarray, ...]  # shaped like `levels`, and finite
    max_level: np.ndarray  # [gene + input], each regulator's highest level, for the penalty
    max_maternal: float  # 0 where `maternal` is None
    penalty_weight: float
    values: dict[str, np.ndarray]  # the nominal ones
    free: dict[str, np.ndarray]  # of bool
    limits: dict[str, np.ndarray]  # [..., 2], infinite where there is none
