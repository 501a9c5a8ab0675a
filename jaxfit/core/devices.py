"""Where a computation runs, and how a population is dealt out to devices and to blocks."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfit.core.errors import InputError, unknown
from jaxfit.core.launch import launch
from jaxfit.core.machine import DEVICES, share_the_cores, share_the_gpu

_CPU_BLOCK_BYTES = 2**22  # so that a block of members stays in cache
_BLOCKS_IN_MEMORY = 16  # elsewhere, as a block's size is only an estimate
_ASSUMED_MEMORY = 2**33  # of a device that does not tell, as a CPU
_FEWEST_JOBS_IN_BLOCK = 256  # so that the lanes stay full
_AXIS = "members"
_devices: ContextVar[tuple[Any, ...]] = ContextVar("devices", default=())


def find_devices(kind: str | None) -> tuple[Any, ...]:
    """All of that kind, or this rank's share of them; by default, of the kind that JAX prefers."""
    if kind is not None and kind not in DEVICES:
        raise unknown("device", kind, DEVICES)
    share_the_gpu()
    share_the_cores()
    try:
        devices, ranks = tuple(jax.local_devices(backend=kind)), launch()
    except RuntimeError:
        raise InputError(
            f"JAX finds no {kind}. For an NVIDIA GPU, install the extra: pip install '.[cuda]'"
        ) from None
    return devices[ranks.local_rank % len(devices) :: ranks.local_size]


@contextlib.contextmanager
def computing_on(kind: str | None) -> Iterator[None]:
    """In float64, on all devices of that kind."""
    devices = find_devices(kind)
    token = _devices.set(devices)
    place = jax.set_mesh(Mesh(devices, _AXIS)) if len(devices) > 1 else jax.default_device(devices[0])
    try:
        with jax.enable_x64(True), place:
            yield
    finally:
        _devices.reset(token)


def current_devices() -> tuple[Any, ...]:
    return _devices.get()


def platform() -> str:
    return current_devices()[0].platform if current_devices() else jax.default_backend()


def device_memory() -> int:
    """In bytes, of the smallest device. Rounded down to a power of two, so that like ones compile alike."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in current_devices()]
    return 1 << min(filter(None, limits), default=_ASSUMED_MEMORY).bit_length() - 1


def in_blocks(
    function: Callable[..., Any], *rows: Any, row_bytes: int, jobs_in_row: int = 1, spread: bool = True
) -> Any:
    """`function(*rows)`, on all devices, in blocks that bound the memory. Padding is zero, or False."""
    count, devices = len(jax.tree.leaves(rows)[0]), _devices.get() if spread else ()
    if len(devices) > 1:
        mesh, split = Mesh(devices, _AXIS), PartitionSpec(_AXIS)

        def on_one(*rows: Any) -> Any:
            return in_blocks(function, *rows, row_bytes=row_bytes, jobs_in_row=jobs_in_row, spread=False)

        padded = _padded(rows, -(-count // len(devices)) * len(devices))
        results = jax.shard_map(on_one, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(*padded)
        results = lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
        return jax.tree.map(lambda array: array[:count], results)
    largest = device_memory() // _BLOCKS_IN_MEMORY
    room = (_CPU_BLOCK_BYTES if platform() == "cpu" else largest) // row_bytes
    # Lanes are filled only as far as that takes no more than a GPU's block.
    fewest = min(-(-_FEWEST_JOBS_IN_BLOCK // jobs_in_row), largest // 8 // row_bytes)
    blocks = -(-count // max(room, fewest, 1))
    if blocks <= 1:
        return function(*rows)
    size = -(-count // blocks)
    stacked = jax.tree.map(
        lambda array: array.reshape(blocks, size, *array.shape[1:]), _padded(rows, blocks * size)
    )
    results = lax.map(lambda block: function(*block), stacked)
    return jax.tree.map(lambda array: array.reshape(blocks * size, *array.shape[2:])[:count], results)


def _padded(rows: Any, count: int) -> Any:
    return jax.tree.map(
        lambda array: jnp.pad(array, [(0, count - len(array))] + [(0, 0)] * (array.ndim - 1)), rows
    )
