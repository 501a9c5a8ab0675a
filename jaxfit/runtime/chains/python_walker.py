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
from jaxfit.runtime.chains.loop import Chains, Energy, IsLate, Rules
from jaxfit.runtime.evaluators.host_evaluator import Pool

Energies = Callable[[list[Any], IsLate], list[Energy] | None]  # None if they were given up

_LOOK_EVERY = 0.05  # seconds
_IMMUTABLE = frozenset({bool, int, float, complex, str, bytes, type(None), np.int64, np.float64, np.bool})


def copied(state: Any) -> Any:
    """A deep copy. For the commonest states a flat one is as good, and ten times as quick."""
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


class PythonWalker:
    kind = "python"

    def __init__(
        self, energies: Energies, state: Any, move: Callable[..., Any], rules: Rules, seed: int
    ) -> None:
        self.first = copied(state)
        self._energies, self._move, self._rules = energies, move, rules
        self._takes_key = requires(move, "key")
        self._rng = np.random.Generator(np.random.PCG64(seed))

    def packed(self, states: list[Any]) -> list[Any]:
        return states

    def unpacked(self, states: list[Any]) -> list[Any]:
        return states

    def shown(self, state: Any) -> Any:
        return state

    def energy(self, state: Any, is_late: IsLate) -> Energy | None:
        found = self._energies([state], is_late)
        return found[0] if found else None

    def advance(self, chains: Chains, steps: int, target: float, is_late: IsLate) -> Chains:
        if chains.generator is not None:
            self._rng.bit_generator.state = chains.generator
        for _ in range(steps):
            trials = [self._moved(state) for state in chains.states]
            if (energies := self._energies(trials, is_late)) is None:
                break
            chains = self._judged(chains, trials, energies)
            if chains.best_value <= target or self._rules.has_ended(chains.control.step, chains.best_value):
                break
        return chains

    def _moved(self, state: Any) -> Any:
        own = copied(state)  # the move may change it in place
        source = jax.random.key(self._rng.integers(2**63)) if self._takes_key else self._rng
        try:
            moved = self._move(own, source)
        except Exception as error:
            hint = ". For a JAX key, name its second argument `key`" if "Generator" in str(error) else ""
            raise InputError(
                f"the move{failing_line(error, self._move)} raised {type(error).__name__}: {error}{hint}"
            ) from error
        if moved is None:
            raise InputError("the move must return the new state, even if it has changed it in place")
        return moved

    def _judged(self, chains: Chains, trials: list[Any], energies: list[Energy]) -> Chains:
        proposed, evaluation_counts = (
            np.array([energy.value for energy in energies]),
            chains.evaluation_counts.copy(),
        )
        for energy in energies:
            evaluation_counts[energy.failure] += 1
        chances = self._rng.random(len(trials) + 1)
        control, accepted, order = self._rules.judge(chains.control, chains.values, proposed, chances)
        states = [
            new if takes else old for takes, new, old in zip(accepted, trials, chains.states, strict=True)
        ]
        values = np.where(accepted, proposed, chains.values)
        if order is not None:
            states, values = [states[row] for row in order], values[order]
        lowest, best = proposed.argmin(), (chains.best, chains.best_value)
        if proposed[lowest] < chains.best_value:
            best = trials[lowest], proposed[lowest]
        return Chains(states, values, *best, control, evaluation_counts, self._rng.bit_generator.state)


class OwnEnergies:
    """In this process. As a pool does, it warns of the first failure of each kind."""

    def __init__(self, energy: Callable[..., Any]) -> None:
        self._energy, self._warned = energy, set[Failure]()

    def __call__(self, states: list[Any], is_late: IsLate) -> list[Energy] | None:
        energies = []
        for state in states:
            if is_late():
                return None
            energy, cause = self._of(state)
            if energy.failure and is_late():  # Ctrl-C also ends a program that the energy has started
                return None
            if energy.failure and energy.failure not in self._warned:
                self._warned.add(energy.failure)
                text = f"an evaluation failed: the energy{cause}"
                warnings.warn(Caveat(Topic.EVALUATION_FAILED, text), stacklevel=2)
            energies.append(energy)
        return energies

    def _of(self, state: Any) -> tuple[Energy, str]:
        try:
            value = self._energy(state)
        except Exception as error:
            cause = f"{failing_line(error, self._energy)} raised {type(error).__name__}: {error}"
            return Energy(math.inf, Failure.RAISED), cause
        if not isinstance(value, float | int):
            refuse_traced(value, "the energy")
            with contextlib.suppress(AttributeError, TypeError, ValueError):  # an array of one element counts
                value = value.item()
            if not isinstance(value, Real | Decimal):
                cause = f" returned {repr(value)[:80]}, and not one number"
                return Energy(math.inf, Failure.NO_NUMBER), cause
        with contextlib.suppress(OverflowError):
            if math.isfinite(value):
                return Energy(float(value)), ""
        return Energy(math.inf, Failure.BAD_VALUE), " is NaN or infinite"


def pooled_energies(pool: Pool, states: list[Any], is_late: IsLate) -> list[Energy] | None:
    energies: dict[int, Energy] = {}
    submitted = 0
    while len(energies) < len(states):
        if is_late():
            pool.cancel()
            return None
        while submitted < min(len(states), len(energies) + pool.size):
            pool.submit(submitted, states[submitted], 0)
            submitted += 1
        for one in pool.collect(_LOOK_EVERY):
            energies[one.ticket] = Energy(math.inf if one.failure else one.value, one.failure)
    return [energies[row] for row in range(len(states))]
