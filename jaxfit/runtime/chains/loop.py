"""The run loop for Metropolis chains whose states are the user's own objects."""

import math
import time
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np

from jaxfit.core.errors import Failure
from jaxfit.core.stored_keys import StoredAs
from jaxfit.runtime.driver.clock import Budget
from jaxfit.runtime.driver.interrupts import Signals
from jaxfit.runtime.driver.progress import Show

_LOOK_EVERY = 0.02  # seconds

IsLate = Callable[[], bool]


class Rules(Protocol):
    """What a method decides. It sees energies, and never a state."""

    def first_control(self, windows: int) -> Any: ...

    def judge(self, control: Any, values: Any, proposed: Any, chances: Any) -> tuple[Any, Any, Any]: ...

    def has_ended(self, step: Any, best_value: Any) -> Any: ...


class Chains(NamedTuple):
    """All that a run needs to go on. A state in here is never changed in place."""

    states: Any  # of the replicas, as the `Walker` keeps them
    values: Any  # [replica]: +inf for a first state that has failed
    best: Any
    best_value: Any
    control: Any  # the method's
    evaluation_counts: Annotated[Any, StoredAs("tally")]  # of evaluations, by `Failure`
    generator: Any = None  # the state of NumPy's, for moves in Python


class Energy(NamedTuple):
    value: float  # +inf after a failure
    failure: Failure = Failure.NONE


class Walker(Protocol):
    """Makes the moves and computes the energies."""

    kind: str  # the kinds draw different random numbers
    first: Any  # the state at which every replica begins

    def packed(self, states: list[Any]) -> Any: ...

    def unpacked(self, states: Any) -> list[Any]: ...

    def shown(self, state: Any) -> Any:
        """As the user gets it."""

    def energy(self, state: Any, is_late: IsLate) -> Energy | None:
        """None if it was given up."""

    def advance(self, chains: Chains, steps: int, target: float, is_late: IsLate) -> Chains:
        """By whole steps, so that where a run pauses has no effect on its course."""


def unstarted(walker: Walker, control: Any) -> Chains:
    count = len(control.temperature)
    states, evaluation_counts = walker.packed([walker.first] * count), np.zeros(len(Failure), int)
    return Chains(
        states, np.full(count, np.inf), walker.first, np.float64(np.inf), control, evaluation_counts
    )


def walk(
    rules: Rules,
    walker: Walker,
    chains: Chains,
    budget: Budget,
    began: float,
    show: Show,
    keep: Callable[[Chains], None],
    signals: Signals,
) -> tuple[Chains, str]:
    """Until a reason to stop, which it returns. `keep` is offered the chains at each pause."""

    def seconds() -> float:
        return time.perf_counter() - began

    def is_late() -> bool:
        return bool(signals.stop) or seconds() >= budget.max_time

    steps = 1
    while not (reason := _reason(rules, chains, budget, seconds(), bool(signals.stop))):
        before, spent = seconds(), int(np.sum(np.asarray(chains.evaluation_counts)))
        share = max(spent / budget.max_evals, before / budget.max_time)
        show(share or None, float(chains.best_value), spent)
        if spent:
            steps = math.ceil(min(steps, (budget.max_evals - spent) / len(chains.values)))
            chains = walker.advance(chains, steps, budget.target, is_late)
            steps = max(int(steps * min(_LOOK_EVERY / max(seconds() - before, 1e-9), 2)), 1)
        elif first := walker.energy(walker.first, is_late):
            chains = chains._replace(
                values=np.full(len(chains.values), first.value),
                best_value=np.float64(first.value),
                evaluation_counts=np.bincount([first.failure], minlength=len(Failure)),
            )
        keep(chains)
    return chains, reason


def _reason(rules: Rules, chains: Chains, budget: Budget, seconds: float, interrupted: bool) -> str | None:
    best = float(chains.best_value)
    reasons = {
        "interrupted": interrupted,
        "target": best <= budget.target,
        "converged": rules.has_ended(int(chains.control.step), best),
        "max_evals": np.sum(np.asarray(chains.evaluation_counts)) >= budget.max_evals,
        "max_time": seconds >= budget.max_time,
    }
    reason = next((reason for reason, holds in reasons.items() if holds), None)
    return "failed" if reason and not interrupted and best == math.inf else reason
