"""Solving a sparse linear system within a move.

Generated code eliminates along the pattern (see `elimination`); XLA factorises the dense matrix. In both,
solves with the same entries share one factorisation.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy.linalg import lu_factor, lu_solve

from jaxfit.lanes.program import routine

sparse_solve = Primitive("sparse_solve")


class Pattern:
    """Where a square matrix may have entries.

    Equations that are not `pivoted` are eliminated on the diagonal, which suits the matrix of an implicit
    step. The others, such as the algebraic ones of a DAE, are then pivoted lane by lane.
    """

    def __init__(self, present: np.ndarray, pivoted: np.ndarray) -> None:
        self.size, self.pivoted = len(present), pivoted
        self.rows, self.columns = (axis.astype(np.int32) for axis in np.nonzero(present))
        self._products = {
            False: routine(functools.partial(self._product, self.rows, self.columns)),
            True: routine(functools.partial(self._product, self.columns, self.rows)),
        }

    def _product(self, rows: np.ndarray, columns: np.ndarray, entries: Array, x: Array) -> Array:
        return jnp.zeros_like(x).at[rows].add(entries * x[columns])

    def times(self, entries: Array, x: Array, transposed: bool = False) -> Array:
        return self._products[transposed](entries, x)

    def solve(self, entries: Array, right: Array, transposed: bool = False) -> Array:
        return sparse_solve.bind(entries, right, pattern=self, transposed=transposed)


def _dense(entries: Array, right: Array, *, pattern: Pattern, transposed: bool) -> Array:
    matrix = jnp.zeros((pattern.size,) * 2, entries.dtype).at[pattern.rows, pattern.columns].set(entries)
    # Rows of like size make pivoting meaningful where the rates span many orders of magnitude.
    sizes = abs(matrix).max(axis=1)
    factors = lu_factor(matrix / sizes[:, None])
    return lu_solve(factors, right, trans=1) / sizes if transposed else lu_solve(factors, right / sizes)


def _jvp(primals: tuple, tangents: tuple, *, pattern: Pattern, transposed: bool) -> tuple[Array, Array]:
    x = pattern.solve(primals[0], primals[1], transposed)
    right = ad.instantiate_zeros(tangents[1])
    if not isinstance(tangents[0], ad.Zero):
        right -= pattern.times(tangents[0], x, transposed)
    return x, pattern.solve(primals[0], right, transposed)


def _transpose(cotangent: Any, entries: Array, right: Any, *, pattern: Pattern, transposed: bool) -> tuple:
    return None, pattern.solve(entries, ad.instantiate_zeros(cotangent), not transposed)


def _batched(args: tuple, axes: tuple, **params: Any) -> tuple[Array, int]:
    return jax.vmap(functools.partial(_dense, **params), tuple(axes))(*args), 0


sparse_solve.def_impl(_dense)
sparse_solve.def_abstract_eval(
    lambda entries, right, **params: jax.core.ShapedArray(right.shape, right.dtype)
)
ad.primitive_jvps[sparse_solve] = _jvp
ad.primitive_transposes[sparse_solve] = _transpose
batching.primitive_batchers[sparse_solve] = _batched
mlir.register_lowering(sparse_solve, mlir.lower_fun(_dense, multiple_results=False))
