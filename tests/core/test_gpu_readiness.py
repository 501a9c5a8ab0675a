"""Transfers and sizes of a run on a GPU. The devices that claim to be one are stand-ins."""

import contextlib
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import jaxfit
from jaxfit.core import devices
from jaxfit.runtime.search.island import Island
from jaxfit.runtime.search.local_islands import LocalIslands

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


def decay():
    model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, initial={"x": "x0"})
    return jaxfit.Problem(model, {"time": [1, 2], "x": [1.5, 0.75]}, {"k": (0.1, 2), "x0": (1, 5)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        lambda: jaxfit.fit(decay(), max_evals=20_000),
        lambda: jaxfit.minimize(lambda x: jnp.sin(9 * x).sum(), [(0, 9)] * 3, "de", max_evals=10**5),
        lambda: jaxfit.minimize(
            lambda x, key: x @ x + jax.random.normal(key), [(-1, 1)] * 2, "de", max_evals=3000
        ),
    ],
    ids=["model", "fused", "noisy"],
)
def test_generations_make_no_transfer(fit, monkeypatch):
    advance, look, generations_between_reads = LocalIslands.advance, Island.look, []

    def guarded(fleet, *arguments, **options):
        before = int(fleet.islands[0].status.generation)
        with jax.transfer_guard("disallow"):
            advance(fleet, *arguments, **options)
        generations_between_reads.append(int(fleet.islands[0].status.generation) - before)

    monkeypatch.setattr(LocalIslands, "advance", guarded)
    monkeypatch.setattr(Island, "look", jax.transfer_guard("allow")(look))
    assert fit().evaluations > 500
    assert max(generations_between_reads) > 1


@pytest.mark.parametrize(("memory", "block"), [(2 * GB, 128), (16 * GB, 1024), (80 * GB, 4096)])
def test_a_block_of_members_follows_the_memory(memory, block):
    sizes = []

    def doubled(rows):
        sizes.append(len(rows))
        return 2 * rows

    with on_gpus(memory):
        found = devices.in_blocks(doubled, jnp.arange(4096), row_bytes=2**20)
    assert (sizes, found.tolist()) == ([block], list(range(0, 8192, 2)))
