"""JAX's random primitives on nodes. They give the very bits that JAX gives."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxfit.lanes.ir.graph import Graph, Node, Unsupported, elementwise, node_array

_WORD = np.dtype(np.uint32)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@dataclass(frozen=True)
class _Key:
    """One element of an array of keys: two words of 32 bits."""

    high: Node
    low: Node


def _threefry(key: _Key, counter: Node | int) -> _Key:
    """Hash a counter below 2**32, by Threefry-2x32 with 20 rounds (Salmon et al. 2011)."""
    words = [key.high, key.low, key.high.apply("xor", key.low).apply("xor", 0x1BD11BDA)]
    high, low = words[0], words[1] + counter
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            high += low
            low = high.apply("xor", low.apply("shl", bits) | low.apply("lshr", 32 - bits))
        high, low = high + words[block % 3], low + words[(block + 1) % 3] + block
    return _Key(high, low)


def _hash_counters(keys: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For each key, hash the counters 0, 1, 2, ... that fill an array of this shape."""
    if not jax.config.values.get("jax_threefry_partitionable", True):
        raise Unsupported("it draws random numbers in JAX's older way")
    counters = np.arange(int(np.prod(shape)), dtype=object).reshape(shape)
    return elementwise(_threefry, keys.reshape(keys.shape + (1,) * len(shape)), counters)


def _bits(graph: Graph, equation: Any, keys: np.ndarray) -> np.ndarray | list[np.ndarray]:
    if len(equation.outvars) > 1:
        raise Unsupported("it draws several streams of random bits at once")
    dtype = equation.outvars[0].aval.dtype

    def join(key: _Key) -> Node:
        if dtype.itemsize == 8:
            return key.high.convert(dtype).apply("shl", 32) | key.low.convert(dtype)
        return key.high.apply("xor", key.low).convert(dtype)

    bits = elementwise(join, _hash_counters(keys, equation.params["shape"]))
    return [bits] if equation.primitive.multiple_results else bits  # this differs between versions of JAX


def _wrap(graph: Graph, equation: Any, words: np.ndarray) -> np.ndarray:
    if "threefry2x32" not in equation.params["impl"].name:
        raise Unsupported("it uses another kind of random key")
    return elementwise(_Key, words[..., 0], words[..., 1])


def _unwrap(graph: Graph, equation: Any, keys: np.ndarray) -> np.ndarray:
    return node_array([word for key in keys.flat for word in (key.high, key.low)], (*keys.shape, 2))


def _fold_in(graph: Graph, equation: Any, keys: np.ndarray, data: np.ndarray) -> np.ndarray:
    return elementwise(lambda key, number: _threefry(key, number.convert(_WORD)), keys, data)


RULES: dict[str, Any] = {
    "random_bits": _bits,
    "random_fold_in": _fold_in,
    "random_split": lambda _, equation, keys: _hash_counters(keys, equation.params["shape"]),
    "random_unwrap": _unwrap,
    "random_wrap": _wrap,
}
