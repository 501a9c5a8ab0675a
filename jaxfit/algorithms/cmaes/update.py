"""One generation of active CMA-ES (Hansen 2016). Equation numbers are those of Holck (2018).

A Cholesky factor of C stands in for its symmetric root: it whitens the steps as well, and is cheap enough
to renew in every generation.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.algorithms.arrays import INFINITY, ZERO
from jaxfit.algorithms.base import INFEASIBLE
from jaxfit.core.branching import branches_are_cheap

_BLOCK = 32  # a value is compared with so many others at a time, as XLA would split up a longer sum
_SMALL = 16  # up to this length, a loop is quicker than a call to a library
_MEAN_SHARE = 0.1  # multiplies the negative weights in the mean's step (appendix D.1)


class CMARun(NamedTuple):
    """The distribution mean + sigma * scale * N(0, covariance), which a restart replaces."""

    mean: Array
    sigma: Array
    scale: Array  # [parameter]: at first `Space.size`
    covariance: Array
    factor: Array  # the Cholesky factor of `covariance`
    sigma_path: Array  # the evolution paths
    covariance_path: Array
    age: Array = ZERO  # in generations

    @classmethod
    def around(cls, mean: Array, sigma: float, scale: Array) -> "CMARun":
        n = len(mean)
        spread = jnp.full((), sigma, float), jnp.copy(scale), jnp.eye(n), jnp.eye(n)
        return cls(mean, *spread, jnp.zeros(n), jnp.zeros(n))

    @property
    def deviation(self) -> Array:
        """The standard deviation along each parameter."""
        return self.sigma * abs(self.scale) * jnp.sqrt(diagonal(self.covariance))


class CMARates(NamedTuple):
    """The strategy's constants for one population size. From `mu_eff` on, the names are Hansen's."""

    population: Array
    # A sample's weight is its preference, log((population + 1) / (2 rank)), times one of these factors:
    positive: Array  # in the better half
    negative: Array  # in the worse half, for the covariance
    negative_for_mean: Array  # in the worse half, for the mean
    weight_sum: Array  # of the weights for the covariance
    mu_eff: Array
    c_sigma: Array
    d_sigma: Array
    c_c: Array
    c_1: Array
    c_mu: Array


class Selection(NamedTuple):
    """What the update needs of a ranked generation, in terms of its standard normal samples z."""

    step: Array  # the weighted sum of z
    scatter: Array  # the weighted sum of z z'
    best: Array  # the best, median and worst value of the generation
    median: Array
    worst: Array


def _matrix_product(left: Array, right: Array) -> Array:
    """Multiply two matrices. Small ones are fused with the code around them."""
    is_small = max(*left.shape, *right.shape) <= _SMALL
    return (left[:, :, None] * right).sum(axis=1) if is_small else left @ right


def diagonal(matrix: Array) -> Array:
    """Return a square matrix's diagonal as a strided slice."""
    return matrix.ravel()[:: len(matrix) + 1]


def default_rates(
    population: int, n: int, active_covariance: bool = True, active_mean: bool = False
) -> tuple[float, ...]:
    """Return Hansen's constants for `n` parameters, in the order of the fields of `CMARates`."""
    preference = math.log((population + 1) / 2) - np.log(np.arange(population) + 1)
    good, bad = preference[: population // 2], preference[population // 2 :]
    mu_eff, mu_eff_bad = (weights.sum() ** 2 / (weights**2).sum() for weights in (good, bad))
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    d_sigma = 1 + c_sigma + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1)
    c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    # The negative weights' total; the last limit keeps the covariance positive definite.
    negative_total = min(1 + c_1 / c_mu, 1 + 2 * mu_eff_bad / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu))
    negative = -negative_total / bad.sum()
    for_covariance = negative if active_covariance else 0.0
    for_mean = _MEAN_SHARE * negative if active_mean else 0.0
    weight_sum = 1 - negative_total if active_covariance else 1.0
    weights = 1 / good.sum(), for_covariance, for_mean, weight_sum
    return population, *weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu


def select(normals: Array, values: Array, batches: Array, rates: CMARates) -> Selection:
    """Rank and weigh the first `batches` batches. On a CPU, the padding after them costs nothing."""
    max_batches, rows, n = normals.shape
    population = batches * rows

    def weigh(z: Array, row_values: Array, rank: Array, beats_some: Array) -> Selection:
        """Sum up samples with these ranks. `beats_some` says which are better than at least one other."""
        preference = jnp.log((rates.population + 1) / (2 * (rank + 1)))
        # A failed or infeasible point that beats no other gets no positive weight, even in the better half.
        good = rates.positive * jnp.maximum(preference, 0) * (beats_some | (row_values < INFEASIBLE))
        bad = jnp.minimum(preference, 0)
        shaping = good + rates.negative * bad * n / ((z**2).sum(1) + 1e-30)  # (2.13)
        return Selection(
            step=(good + rates.negative_for_mean * bad) @ z,  # (2.4), (2.12)
            scatter=_matrix_product(shaping * z.T, z),
            best=row_values.min(),
            median=jnp.where(rank == population // 2, row_values, jnp.inf).min(),
            worst=row_values.max(),
        )

    def compare(row_values: Array, first: Array | int, others: Array, other_first: Array | int) -> tuple:
        """For each of `row_values`, count the `others` that rank before it, and say whether any is worse.

        `first` and `other_first` are the places at which the two begin in the generation; those break ties.
        """
        places = first + jnp.arange(len(row_values), dtype=jnp.int32)
        other_places = other_first + jnp.arange(len(others), dtype=jnp.int32)[:, None]
        others, is_in_population = others[:, None], other_places < population
        better = (others < row_values) | ((others == row_values) & (other_places < places))
        rank = (better & is_in_population).sum(0, dtype=jnp.int32)
        return rank, ((others > row_values) & is_in_population).any(0)

    if not branches_are_cheap():  # on a GPU: one sort, with the padding last, in place of the loops below
        rank = jnp.arange(max_batches * rows)
        is_in_population = rank < population
        sorted_values, order = lax.sort_key_val(jnp.where(is_in_population, values.ravel(), jnp.inf), rank)
        worst = sorted_values[population - 1]
        z = jnp.where(is_in_population[:, None], normals.reshape(-1, n)[order], 0)
        return weigh(z, sorted_values, rank, sorted_values < worst)._replace(worst=worst)
    if max_batches == 1:
        return weigh(normals[0], values[0], *compare(values[0], 0, values[0], 0))
    # Each batch is ranked by counting the better values, a block of them at a time.
    blocks = values.reshape(-1, min(max_batches, 1 << max((_BLOCK // rows).bit_length() - 1, 0)) * rows)
    width = blocks.shape[1]

    def add_batch(batch: Array, total: Selection) -> Selection:
        def compare_with_block(block: Array, so_far: tuple) -> tuple:
            rank, beats_some = compare(values[batch], batch * rows, blocks[block], block * width)
            return so_far[0] + rank, so_far[1] | beats_some

        initial = jnp.zeros(rows, jnp.int32), jnp.zeros(rows, bool)
        block_count = (population - 1) // width + 1
        rank, beats_some = lax.fori_loop(jnp.int32(0), block_count, compare_with_block, initial)
        addition = weigh(normals[batch], values[batch], rank, beats_some)
        return Selection(
            step=total.step + addition.step,
            scatter=total.scatter + addition.scatter,
            best=jnp.minimum(total.best, addition.best),
            median=jnp.minimum(total.median, addition.median),
            worst=jnp.maximum(total.worst, addition.worst),
        )

    nothing = Selection(jnp.zeros(n), jnp.zeros((n, n)), best=INFINITY, median=INFINITY, worst=-INFINITY)
    return lax.fori_loop(jnp.int32(0), batches, add_batch, nothing)


def adapt(run: CMARun, selection: Selection, rates: CMARates) -> CMARun:
    """Return the next generation's distribution."""
    n, age = len(run.mean), run.age + 1
    c_sigma, c_c, c_1, c_mu = rates.c_sigma, rates.c_c, rates.c_1, rates.c_mu
    y = run.factor @ selection.step

    def cumulate(path: Array, rate: Array, step: Array) -> Array:
        return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * rates.mu_eff) * step

    sigma_path = cumulate(run.sigma_path, c_sigma, selection.step)  # (2.6)
    length = jnp.linalg.norm(sigma_path) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)))
    steady = length < (1.4 + 2 / (n + 1)) * jnp.sqrt(1 - (1 - c_sigma) ** (2.0 * age))  # (2.8)
    path = cumulate(run.covariance_path, c_c, steady * y)  # (2.7)
    kept = 1 - c_1 * (1 - ~steady * c_c * (2 - c_c)) - c_mu * rates.weight_sum  # (2.10)
    scatter = _matrix_product(_matrix_product(run.factor, selection.scatter), run.factor.T)
    covariance = kept * run.covariance + c_1 * jnp.outer(path, path) + c_mu * scatter  # (2.9)
    return run._replace(
        mean=run.mean + run.sigma * run.scale * y,  # (2.5)
        sigma=run.sigma * jnp.exp(c_sigma / rates.d_sigma * (length - 1)),  # (2.11)
        covariance=covariance,
        factor=jnp.linalg.cholesky(covariance.T, symmetrize_input=False),
        sigma_path=sigma_path,
        covariance_path=path,
        age=age,
    )
