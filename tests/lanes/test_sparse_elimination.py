"""Elimination along a pattern, against numpy."""

import numpy as np
import pytest
from on_lanes import GPU_LAYOUTS, NATIVE, PORTABLE, mapped

from jaxfit.lanes.linear import Pattern


@pytest.mark.parametrize("options", [NATIVE, PORTABLE, *GPU_LAYOUTS], ids=str)
@pytest.mark.parametrize(("size", "pivoted"), [(1, 0), (5, 5), (12, 4), (40, 0), (40, 6)])
def test_systems_and_their_transposes_are_solved(size, pivoted, options, float64):
    random = np.random.default_rng(size)
    present = (random.random((size, size)) < 2 / size) | np.eye(size, dtype=bool)
    block = random.permutation(size)[:pivoted]
    present[block, np.roll(block, 1)] = present[block, np.roll(block, 2)] = True
    matrices = random.normal(size=(19, size, size)) * present + 6 * np.eye(size)
    matrices[:, block, block] = 0
    pattern, right = Pattern(present, np.isin(np.arange(size), block)), random.normal(size=(19, size))

    def solve(entries, right):
        return {"plain": pattern.solve(entries, right), "transposed": pattern.solve(entries, right, True)}

    actual = mapped(solve, matrices[:, pattern.rows, pattern.columns], right, options=options)
    for name, systems in {"plain": matrices, "transposed": matrices.swapaxes(1, 2)}.items():
        np.testing.assert_allclose(
            actual[name], np.linalg.solve(systems, right[..., None])[..., 0], rtol=1e-8
        )
