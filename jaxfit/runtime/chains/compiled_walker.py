"""Chains of pytrees, whose move and energy are JAX functions. One call takes many steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.tracing import call_for_array, call_user
from jaxfit.objective.function import as_scalar
from jaxfit.programs.compiler import compiled
from jaxfit.runtime.chains.loop import AcceptanceRule, AnnealProblem, Chains, IsLate, Walker, unstarted
from jaxfit.runtime.chains.state_codec import is_numeric_array
from jaxfit.runtime.host.worker_process import JobResult


def holds_only_numbers(state: Any) -> bool:
    """Return whether the state is a pytree of numbers and numeric arrays, with at least one."""
    leaves = jax.tree.leaves(state)
    are_numeric = (type(leaf) in (bool, int, float, complex) or is_numeric_array(leaf) for leaf in leaves)
    return bool(leaves) and all(are_numeric)


class CompiledWalker(Walker):
    """The `Walker` whose steps are one compiled loop. The replicas' states are stacked along a first axis.

    `control` is the method's first state. The constructor compiles.
    """

    kind = "compiled"

    def __init__(self, problem: AnnealProblem, method: AcceptanceRule, control: Any, seed: int) -> None:
        self._problem, self._method = problem, method
        self._key = np.array(divmod(seed, 2**32), np.uint32)
        self.first = jax.tree.map(_in_double_precision, problem.state)
        # A state written as [1, 1] is meant as real numbers if the move makes it so.
        moved = jax.eval_shape(lambda state: self._moved(state, jax.random.key(0)), self.first)
        self.first = jax.tree.map(_widened, self.first, moved)
        self._blank = unstarted(self, control)
        self._program = compiled(self._steps, self._blank, self._key, np.int64(0), np.float64(0), np.True_)

    def packed(self, states: list[Any]) -> Any:
        if any(_shapes(state) != _shapes(self.first) for state in states):
            raise InputError("its states have another structure or shape than this one")
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(self._typed, states))

    def _typed(self, state: Any) -> Any:
        return jax.tree.map(lambda like, leaf: np.asarray(leaf, like.dtype), self.first, state)

    def unpacked(self, states: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(jax.device_get(states))
        return [
            self.for_user(jax.tree.unflatten(structure, replica)) for replica in zip(*leaves, strict=True)
        ]

    def for_user(self, state: Any) -> Any:
        def converted(users_leaf: Any, leaf: Any) -> Any:
            return np.array(leaf) if is_numeric_array(users_leaf) else np.asarray(leaf).item()

        return jax.tree.map(converted, self._problem.state, state)

    def energy(self, state: Any, is_late: IsLate) -> JobResult:
        """Compute the energy by a step without a move, so that it is compiled only once."""
        chains = self._blank._replace(states=self.packed([state] * len(self._blank.values)))
        chains = self._program(chains, self._key, np.int64(1), np.float64(-np.inf), np.False_)
        value = float(chains.best_value)
        return JobResult(value) if value < np.inf else JobResult(failure=Failure.BAD_VALUE)

    def advance(self, chains: Chains, steps: int, target: float, is_late: IsLate) -> Chains:
        until = np.int64(int(chains.control.step) + steps)
        if not isinstance(chains.best_value, jax.Array):  # it comes from a file
            chains = chains._replace(best=self._typed(chains.best))
        return jax.block_until_ready(self._program(chains, self._key, until, np.float64(target), np.True_))

    def _moved(self, state: Any, key: Array) -> Any:
        moved = call_user("the move", self._problem.move, state, key)
        if _shapes(moved) != _shapes(self.first):
            raise InputError(
                "a move that takes a `key` must return a state of the structure and shapes that it got, "
                f"{jax.tree.map(jnp.shape, self.first)}, not {jax.tree.map(jnp.shape, moved)}"
            )
        return jax.tree.map(jnp.asarray, moved)

    def _value(self, state: Any) -> Array:
        value = as_scalar("the energy", call_for_array("the energy", self._problem.energy, state))
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def _steps(self, chains: Chains, key: Array, until: Array, target: Array, moves: Array) -> Chains:
        """Step on to the step numbered `until`, the target or the end. Without `moves`, states stay."""

        def goes_on(chains: Chains) -> Array:
            step, best = chains.control.step, chains.best_value
            return (step < until) & (best > target) & ~self._method.has_ended(step, best)

        return lax.while_loop(goes_on, lambda chains: self._step(chains, key, moves), chains)

    def _step(self, chains: Chains, key: Array, moves: Array) -> Chains:
        """Move each replica, let the method accept or reject each trial, and note the best state."""
        count = len(chains.values)
        # The random numbers follow from the number of the step, so a checkpoint needs none.
        key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), chains.control.step)
        keys = jax.random.split(key, count + 1)
        moved = jax.vmap(self._moved)(chains.states, keys[1:])
        trials = _chosen(jnp.full(count, moves), moved, chains.states)
        proposed = jax.vmap(self._value)(trials)
        chances = jax.random.uniform(keys[0], (count + 1,))
        control, accepted, order = self._method.judge(chains.control, chains.values, proposed, chances)
        kept = _chosen(accepted, (trials, proposed), (chains.states, chains.values))
        states, values = kept if order is None else jax.tree.map(lambda leaf: leaf[order], kept)
        lowest, failed = jnp.argmin(proposed), jnp.isinf(proposed).sum()
        best, best_value = _chosen(
            proposed[lowest] < chains.best_value,
            jax.tree.map(lambda leaf: leaf[lowest], (trials, proposed)),
            (chains.best, chains.best_value),
        )
        counts = chains.evaluation_counts.at[Failure.NONE].add(count - failed)
        return Chains(states, values, best, best_value, control, counts.at[Failure.BAD_VALUE].add(failed))


def _shapes(state: Any) -> tuple:
    return jax.tree.structure(state), [np.shape(leaf) for leaf in jax.tree.leaves(state)]


def _in_double_precision(leaf: Any) -> np.ndarray:
    array = np.array(leaf)
    return array.astype({"f": np.float64, "c": np.complex128}.get(array.dtype.kind, array.dtype))


def _widened(first: np.ndarray, moved: Any) -> np.ndarray:
    """Return a leaf of the first state, in a type that also holds what the move makes of it."""
    return first if first.dtype.kind == moved.dtype.kind else first.astype(np.result_type(first, moved.dtype))


def _chosen(takes: Array, new: Any, old: Any) -> Any:
    """Return `new` where `takes` is true, and `old` elsewhere. The mask runs along the leaves' first axis."""

    def choose(new: Array, old: Array) -> Array:
        mask = takes.reshape(takes.shape + (1,) * (old.ndim - takes.ndim))
        return jnp.where(mask, new.astype(old.dtype), old)

    return jax.tree.map(choose, new, old)
