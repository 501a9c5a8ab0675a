"""Elimination along a pattern, against numpy."""

import numpy as np
import pytest
from on_lanes import GPU_LAYOUTS, NATIVE, PORTABLE, mapped

from jaxfit.lanes import run
from jaxfit.lanes.frontend import large_systems, scalarise
from jaxfit.lanes.frontend.large_systems import large_factorising
from jaxfit.lanes.frontend.outline import outline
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


@pytest.fixture
def _small_counts_as_large(monkeypatch):
    monkeypatch.setattr(large_systems, "_MIN_OPERATIONS", 1000)


def _large_system(dtype):
    random = np.random.default_rng(0)
    present = (random.random((70, 70)) < 0.1) | np.eye(70, dtype=bool)
    matrices = (random.normal(size=(9, 70, 70)) * present + 6 * np.eye(70)).astype(dtype)
    pattern = Pattern(present, np.zeros(70, bool))
    assert large_factorising(pattern, np.dtype(dtype)).panel_ends().any()

    def solve(entries, right):
        return {"plain": pattern.solve(entries, right), "transposed": pattern.solve(entries, right, True)}

    return (
        solve,
        matrices,
        matrices[:, pattern.rows, pattern.columns],
        random.normal(size=(9, 70)).astype(dtype),
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
@pytest.mark.usefixtures("_small_counts_as_large")
def test_a_large_system_is_solved_in_loops(dtype, tolerance, monkeypatch, float64):
    monkeypatch.setattr(scalarise, "_MAX_WRITTEN_FACTORS", 0)
    solve, matrices, entries, right = _large_system(dtype)
    actual = mapped(solve, entries, right)
    for name, systems in {"plain": matrices, "transposed": matrices.swapaxes(1, 2)}.items():
        np.testing.assert_allclose(
            actual[name], np.linalg.solve(systems, right[..., None])[..., 0], atol=tolerance
        )


@pytest.mark.usefixtures("_small_counts_as_large")
def test_written_out_as_for_a_gpu_a_large_system_gives_the_same_bits(monkeypatch, float64):
    solve, _, entries, right = _large_system(np.float64)
    factorised_in_loops = mapped(solve, entries, right)
    monkeypatch.setattr(scalarise, "_MAX_WRITTEN_FACTORS", 0)
    in_loops = mapped(solve, entries, right)
    np.testing.assert_equal(factorised_in_loops, in_loops)
    monkeypatch.setattr(run, "outline", lambda plan, _: outline(plan, has_sparse_loops=False))
    np.testing.assert_equal(mapped(solve, entries, right), in_loops)
