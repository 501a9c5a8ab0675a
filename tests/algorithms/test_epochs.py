"""A long run of `auto` begins afresh, and then returns to the best point of all."""

import jax.numpy as jnp
import numpy as np
import pytest
from driver import space_of
from jax import random

from jaxfit.compose import epochs
from jaxfit.compose.start_points import draw_candidates

pytestmark = pytest.mark.usefixtures("float64")
BEST, OTHER = jnp.full(6, 0.25), jnp.full(6, 0.75)


def seen(epoch, x, value, number, begun):
    return epochs.noted(epoch, x[None], jnp.array([value]), jnp.array([number]), jnp.int32(begun), 100.0)


def test_epochs_take_turns():
    first = seen(epochs.first_epoch(6), BEST, 1.0, number=3, begun=10)
    hardly_better = seen(first, BEST, 1 - 1e-6, number=20, begun=50)
    assert not epochs.has_stalled(hardly_better, 64, patience=50)
    assert epochs.has_stalled(hardly_better, 65, patience=50)

    fresh = epochs.following(first, BEST, first.value, jnp.int32(65))
    assert seen(fresh, BEST, 1.0, number=64, begun=70).value == np.inf  # a search of the epoch before
    fresh = seen(fresh, OTHER, 2.0, number=65, begun=70)
    assert fresh.is_fresh and (fresh.x == OTHER).all()

    returned = epochs.following(fresh, BEST, first.value, jnp.int32(200))
    assert (returned.value, returned.x[0], returned.partner[0]) == (1, 0.25, 0.75)
    assert epochs.following(returned, BEST, first.value, jnp.int32(300)).is_fresh


def test_only_a_returning_epoch_crosses_its_two_points():
    def crossed(epoch):
        points = np.asarray(draw_candidates(random.key(0), 100, 2, epoch, space_of(*[(0, 1)] * 6)))
        return np.mean(np.isin(points, [0.25, 0.75]).all(axis=2) & (np.ptp(points, axis=2) > 0))

    fresh = seen(epochs.first_epoch(6), OTHER, 2.0, number=0, begun=1)
    assert crossed(fresh) == 0
    assert 0.25 < crossed(epochs.following(fresh, BEST, 1.0, jnp.int32(9))) < 0.6
