"""Chains of any objects. Moves are made in this process, and energies computed here or in a pool."""

import contextlib
import copy
import math
import warnings
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxfit.core.errors import Failure, InputError, refuse_traced
from jaxfit.core.topics import Caveat, Topic
from jaxfit.core.tracing import failing_line
from jaxfit.objective.function import requires
from jaxfit.runtime.chains.loop import AcceptanceRule, AnnealProblem, Chains, IsLate, Walker
from jaxfit.runtime.host.worker_process import JobResult
from jaxfit.runtime.host.workers import Workers

_IMMUTABLE = frozenset({bool, int, float, complex, str, bytes, type(None), np.int64, np.float64, np.bool})


def copied(state: Any) -> Any:
    """Return a deep copy. For the commonest states a flat one is as good, and ten times as quick."""
    kind = type(state)
    if kind in (list, set, tuple, frozenset, dict):
        if _IMMUTABLE.issuperset(map(type, state.values() if kind is dict else state)):
            return kind(state)
    elif kind is np.ndarray and not state.dtype.hasobject:
        return state.copy()
    try:
        return copy.deepcopy(state)
    except Exception as error:
        raise InputError(
            f"the state cannot be copied ({error}); keep only what the move changes in it, or give its "
            "class a __deepcopy__"
        ) from error


class PythonWalker(Walker):
    """The `Walker` for any state. The `pool` computes the energies, or this process if there is none."""

    kind = "python"

    def __init__(
        self, problem: AnnealProblem, method: AcceptanceRule, seed: int, pool: Workers | None
    ) -> None:
        self.first = copied(problem.state)
        self._energy, self._move, self._method = problem.energy, problem.move, method
        self._energies = pool.map if pool else self._energies_here
        self._takes_key = requires(problem.move, "key")
        self._rng = np.random.Generator(np.random.PCG64(seed))
        self._warned_of: set[Failure] = set()

    def energy(self, state: Any, is_late: IsLate) -> JobResult | None:
        energies = self._energies([state], is_late)
        return energies[0] if energies else None

    def advance(self, chains: Chains, steps: int, target: float, is_late: IsLate) -> Chains:
        if chains.generator is not None:
            self._rng.bit_generator.state = chains.generator
        for _ in range(steps):
            trials = [self._moved(state) for state in chains.states]
            if (energies := self._energies(trials, is_late)) is None:
                break
            chains = self._judged(chains, trials, energies)
            if chains.best_value <= target or self._method.has_ended(chains.control.step, chains.best_value):
                break
        return chains

    def _moved(self, state: Any) -> Any:
        state = copied(state)  # the move may change it in place
        source = jax.random.key(self._rng.integers(2**63)) if self._takes_key else self._rng
        try:
            moved = self._move(state, source)
        except Exception as error:
            hint = ". For a JAX key, name its second argument `key`" if "Generator" in str(error) else ""
            raise InputError(
                f"the move{failing_line(error, self._move)} raised {type(error).__name__}: {error}{hint}"
            ) from error
        if moved is None:
            raise InputError("the move must return the new state, even if it has changed it in place")
        return moved

    def _judged(self, chains: Chains, trials: list[Any], energies: list[JobResult]) -> Chains:
        """Return the chains after one step, in which the method accepts or rejects each replica's trial."""
        proposed = np.array([energy.value for energy in energies])
        evaluation_counts = chains.evaluation_counts.copy()
        for energy in energies:
            evaluation_counts[energy.failure] += 1
        chances = self._rng.random(len(trials) + 1)
        control, accepted, order = self._method.judge(chains.control, chains.values, proposed, chances)
        states = [trials[row] if accepted[row] else chains.states[row] for row in range(len(trials))]
        values = np.where(accepted, proposed, chains.values)
        if order is not None:  # replicas exchange their states
            states, values = [states[row] for row in order], values[order]
        lowest, best = proposed.argmin(), (chains.best, chains.best_value)
        if proposed[lowest] < chains.best_value:
            best = trials[lowest], proposed[lowest]
        return Chains(states, values, *best, control, evaluation_counts, self._rng.bit_generator.state)

    def _energies_here(self, states: list[Any], is_late: IsLate) -> list[JobResult] | None:
        """Return the energies, or None if they were given up. Warn of the first failure of each kind."""
        energies = []
        for state in states:
            if is_late():
                return None
            energy = _evaluate(self._energy, state)
            if energy.failure and is_late():  # Ctrl-C also ends a program that the energy has started
                return None
            if energy.failure and energy.failure not in self._warned_of:
                self._warned_of.add(energy.failure)
                text = f"an evaluation failed: the energy{energy.cause}"
                warnings.warn(Caveat(Topic.EVALUATION_FAILED, text), stacklevel=2)
            energies.append(energy)
        return energies


def _evaluate(energy: Callable[..., Any], state: Any) -> JobResult:
    """Call the user's energy. The cause of a failure continues a sentence that begins with "the energy"."""
    try:
        value = energy(state)
    except Exception as error:
        cause = f"{failing_line(error, energy)} raised {type(error).__name__}: {error}"
        return JobResult(failure=Failure.RAISED, cause=cause)
    if not isinstance(value, float | int):
        refuse_traced(value, "the energy")
        with contextlib.suppress(AttributeError, TypeError, ValueError):  # an array of one element counts
            value = value.item()
        if not isinstance(value, Real | Decimal):
            cause = f" returned {repr(value)[:80]}, and not one number"
            return JobResult(failure=Failure.NO_NUMBER, cause=cause)
    with contextlib.suppress(OverflowError):  # an integer that no float can hold
        if math.isfinite(value):
            return JobResult(float(value))
    return JobResult(failure=Failure.BAD_VALUE, cause=" is NaN or infinite")
