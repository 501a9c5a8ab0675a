"""A JAX primitive that picks elements of a vector and adds them up, as a fixed table says.

It does the work of a gather and a scatter. But generated code sees only the additions, with nothing passing
through memory, and a batch of vectors that are mostly zero costs only what their other elements do.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

signed_sums = Primitive("signed_sums")


class SumTable:
    """A sparse matrix of 1 and -1, with which a call multiplies the last axis of an array.

    Args:
        terms: The row, the column and the sign of each term. Those of a row are added in this order.
        shape: The numbers of rows and columns.
    """

    def __init__(self, terms: Sequence[tuple[int, int, int]] | np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.signs = np.array(terms, np.int32).reshape(-1, 3).T
        self.shape = shape
        self.only_picks = np.array_equal(self.rows, np.arange(shape[0])) and bool((self.signs > 0).all())

    def __call__(self, x: Array) -> Array:
        return signed_sums.bind(x, table=self)

    @functools.cached_property
    def transposed(self) -> "SumTable":
        return SumTable(np.c_[self.columns, self.rows, self.signs], self.shape[::-1])


def _by_indexing(x: Array, *, table: SumTable) -> Array:
    terms = jnp.asarray(x)[..., table.columns]
    if table.only_picks:
        return terms
    sums = jnp.zeros((*x.shape[:-1], table.shape[0]), x.dtype)
    return sums.at[..., table.rows].add(terms * table.signs.astype(x.dtype))


def _result_type(x: Any, *, table: SumTable) -> Any:
    return x.update(shape=(*x.shape[:-1], table.shape[0]))


def _batched(args: tuple, axes: tuple, *, table: SumTable) -> tuple[Array, int]:
    return table(jnp.moveaxis(args[0], axes[0], 0)), 0


signed_sums.def_impl(jax.jit(_by_indexing, static_argnames="table"))
signed_sums.def_abstract_eval(_result_type)
ad.deflinear2(signed_sums, lambda cotangent, x, *, table: [table.transposed(cotangent)])
batching.primitive_batchers[signed_sums] = _batched
mlir.register_lowering(signed_sums, mlir.lower_fun(_by_indexing, multiple_results=False))
