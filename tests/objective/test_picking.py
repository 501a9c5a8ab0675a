"""A GPU's forms of picking and adding up, which must keep one order, against NumPy."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.gpu.stand_in import H100, standing_in_for
from jaxfit.core.devices import computing_on
from jaxfit.objective.picking import sums_by_group, take


@settings(max_examples=8)
@given(st.lists(st.integers(0, 6), min_size=1, max_size=40))
def test_entries_their_sums_and_the_derivative(positions):
    positions = np.array(positions)
    values, weights = np.arange(7.0) ** 2, np.cos(np.arange(len(positions)))

    @jax.jit
    def on_the_card(values, weights):
        picked, pull_back = jax.vjp(lambda values: take(values, positions), values)
        return picked, pull_back(weights)[0], sums_by_group(weights, positions, 6)

    with standing_in_for(H100), computing_on("gpu"):
        picked, derivative, sums = jax.device_get(on_the_card(values, weights))
    np.testing.assert_array_equal(picked, values[positions])
    np.testing.assert_allclose(derivative, np.bincount(positions, weights, 7), atol=1e-14)
    np.testing.assert_allclose(sums, np.bincount(positions, weights, 7)[:6], atol=1e-14)
