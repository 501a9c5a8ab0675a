"""A JAX primitive that solves a sparse linear system within a move.

Generated code eliminates only the entries that the pattern has (see `frontend.elimination`), while XLA
factorises the dense matrix. In both, solves with the same entries share one factorisation.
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
    """The sparsity pattern of a square matrix. A matrix is given as its entries at `rows` and `columns`.

    Args:
        present: Flags [row, column] of the entries that may be nonzero.
        pivoted: Flags of the equations that need pivoting, such as the algebraic ones of a DAE. The others
            are eliminated first, on the diagonal, which suits the matrix of an implicit step.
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
        """Multiply the matrix, or its transpose, by the vector `x`."""
        return self._products[transposed](entries, x)

    def solve(self, entries: Array, right: Array, transposed: bool = False) -> Array:
        """Solve the system with this matrix, or its transpose, for the right-hand side `right`."""
        return sparse_solve.bind(entries, right, pattern=self, transposed=transposed)


def _solve_densely(entries: Array, right: Array, *, pattern: Pattern, transposed: bool) -> Array:
    matrix = jnp.zeros((pattern.size,) * 2, entries.dtype).at[pattern.rows, pattern.columns].set(entries)
    # Rows of similar size make pivoting meaningful where the rates span many orders of magnitude.
    row_scales = abs(matrix).max(axis=1)
    factors = lu_factor(matrix / row_scales[:, None])
    if transposed:
        return lu_solve(factors, right, trans=1) / row_scales
    return lu_solve(factors, right / row_scales)


def _jvp(primals: tuple, tangents: tuple, *, pattern: Pattern, transposed: bool) -> tuple[Array, Array]:
    """From A x = b follows A dx = db - dA x."""
    (entries, right), (d_entries, d_right) = primals, tangents
    x = pattern.solve(entries, right, transposed)
    d_right = ad.instantiate_zeros(d_right)
    if not isinstance(d_entries, ad.Zero):
        d_right -= pattern.times(d_entries, x, transposed)
    return x, pattern.solve(entries, d_right, transposed)


def _transpose(cotangent: Any, entries: Array, right: Any, *, pattern: Pattern, transposed: bool) -> tuple:
    return None, pattern.solve(entries, ad.instantiate_zeros(cotangent), not transposed)


def _batched(args: tuple, axes: tuple, **params: Any) -> tuple[Array, int]:
    return jax.vmap(functools.partial(_solve_densely, **params), tuple(axes))(*args), 0


sparse_solve.def_impl(_solve_densely)
sparse_solve.def_abstract_eval(lambda entries, right, **_: jax.core.ShapedArray(right.shape, right.dtype))
ad.primitive_jvps[sparse_solve] = _jvp
ad.primitive_transposes[sparse_solve] = _transpose
batching.primitive_batchers[sparse_solve] = _batched
mlir.register_lowering(sparse_solve, mlir.lower_fun(_solve_densely, multiple_results=False))
