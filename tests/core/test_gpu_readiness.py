"""The sizes of a run on a GPU. The devices that claim to be one are stand-ins."""

import contextlib
from types import SimpleNamespace

import jax.numpy as jnp
import pytest

from jaxfit.core import devices

GB = 2**30


@contextlib.contextmanager
def on_gpus(*memories):
    def stand_in(memory):
        return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})

    token = devices._placement.set(devices.Placement("gpu", tuple(map(stand_in, memories))))
    try:
        yield
    finally:
        devices._placement.reset(token)


@pytest.mark.parametrize(("memory", "block"), [(2 * GB, 128), (16 * GB, 1024), (80 * GB, 4096)])
def test_a_block_of_members_follows_the_memory(memory, block):
    sizes = []

    def doubled(rows):
        sizes.append(len(rows))
        return 2 * rows

    with on_gpus(memory):
        doubles = devices.in_blocks(doubled, jnp.arange(4096), row_bytes=2**20)
    assert (sizes, doubles.tolist()) == ([block], list(range(0, 8192, 2)))
