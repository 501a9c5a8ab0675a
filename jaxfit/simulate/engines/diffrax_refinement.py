"""What `refinement` does on lanes, for the plain engine, which shows only a job's outputs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.core.errors import Failure
from jaxfit.simulate.integrator.refinement import SLACK
from jaxfit.simulate.jobs import Solved, StageJobs
from jaxfit.simulate.relative_reads import RelativeReads
from jaxfit.simulate.solvers.control import ATOL_SHARE

_FIRST_DEPTH = 1e-8  # lower than on lanes, as the least step here is far longer


class _Pass(NamedTuple):
    solved: Solved
    atol: Array  # with which `solved` was found
    next_atol: Array
    depth: Array
    number: Array
    goes_on: Array


def refined(
    solve: Callable[[Array, StageJobs], Solved],
    active: Array,
    job: StageJobs,
    is_output: Array,
    reads: RelativeReads,
) -> tuple[Solved, Array]:
    """One job's solution, and each state's absolute tolerance."""

    def next_pass(last: _Pass) -> _Pass:
        atol = last.next_atol
        solved = solve(active & last.goes_on, job._replace(atol=atol))
        sizes = jnp.where(is_output[:, None], abs(solved.ys.reshape(len(is_output), -1)), 0)
        peak, least = jnp.maximum(sizes.max(axis=0), abs(job.y0.ravel())), atol.ravel() / (SLACK * job.rtol)
        is_lost = is_output[:, None] & (sizes < least) & (peak > 0) & (sizes != abs(job.y0.ravel()))
        deepens = jax.vmap(reads.is_any_lost)(is_lost, sizes == 0).any()
        deepens |= job.deepens & is_lost.any() & (last.depth > _FIRST_DEPTH**2)
        is_coarse = ((peak > 0) & (peak < least)).any()
        deepens &= ~is_coarse
        depth = jnp.where(deepens, _FIRST_DEPTH * last.depth**2, last.depth)
        share = ATOL_SHARE * job.rtol * depth
        wanted = jnp.maximum(share * peak, 1e8 * jnp.finfo(float).tiny).reshape(atol.shape)
        is_finer = (peak > 0).reshape(atol.shape) & (wanted < atol / 2)
        succeeded = solved.failure == Failure.NONE
        goes_on = (deepens | is_coarse) & is_finer.any() & succeeded & active
        # A state may be only rounding noise, and depth may need shorter steps than this engine takes.
        is_limited = (solved.failure == Failure.TOO_MANY_STEPS) | (last.depth < 1)
        stands = succeeded | (last.number == 0) | ~is_limited
        kept, kept_atol = jax.tree.map(lambda new, old: jnp.where(stands, new, old), (solved, atol), last[:2])
        goes_on &= last.number < job.max_restarts
        return _Pass(kept, kept_atol, jnp.where(is_finer, wanted, atol), depth, last.number + 1, goes_on)

    atol, zero = jnp.full_like(job.y0, job.atol), jnp.int32(0)
    nothing = Solved(jnp.zeros((len(is_output), *job.y0.shape)), zero, zero)
    first = _Pass(nothing, atol, atol, jnp.ones(()), zero, jnp.array(True))
    last = jax.lax.while_loop(lambda last: last.goes_on, next_pass, first)
    return last.solved, last.atol
