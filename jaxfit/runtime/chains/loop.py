"""The run loop for Metropolis chains whose states are the user's own objects."""

import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np

from jaxfit.core.errors import Failure
from jaxfit.core.stored_keys import StoredAs
from jaxfit.runtime.driver.driver import RunDriver

_LOOK_EVERY = 0.02  # seconds between two looks at the driver

IsLate = Callable[[], bool]  # whether to give up the evaluations that are under way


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


class ChainStore(Protocol):
    def save(self, chains: Chains) -> bool:
        """Write a checkpoint, and return whether that has worked."""


def unstarted(walker: Walker, control: Any) -> Chains:
    """Chains whose replicas are all at the first state, which has not been evaluated yet."""
    replicas = len(control.temperature)
    return Chains(
        states=walker.packed([walker.first] * replicas),
        values=np.full(replicas, np.inf),
        best=walker.first,
        best_value=np.float64(np.inf),
        control=control,
        evaluation_counts=np.zeros(len(Failure), int),
    )


def walk(
    rules: Rules, walker: Walker, chains: Chains, driver: RunDriver, checkpoint: ChainStore | None
) -> tuple[Chains, str]:
    """Advance the chains until there is a reason to stop, and return them with that reason.

    The walker takes as many steps at a time as fit between two looks at the driver.
    """

    def is_late() -> bool:
        return driver.stop_reason() is not None

    budget, steps, is_saved = driver.budget, 1, True
    try:
        while not (reason := _stop_reason(rules, chains, driver)):
            started, spent = driver.seconds, _evaluations(chains)
            driver.report(spent, float(chains.best_value))
            if spent:
                steps = math.ceil(min(steps, (budget.max_evals - spent) / len(chains.values)))
                chains = walker.advance(chains, steps, budget.target, is_late)
                elapsed = max(driver.seconds - started, 1e-9)
                steps = max(int(steps * min(_LOOK_EVERY / elapsed, 2)), 1)
            elif first := walker.energy(walker.first, is_late):
                chains = chains._replace(
                    values=np.full(len(chains.values), first.value),
                    best_value=np.float64(first.value),
                    evaluation_counts=np.bincount([first.failure], minlength=len(Failure)),
                )
            is_saved = False
            if checkpoint and driver.is_save_due:
                is_saved = checkpoint.save(chains)
    finally:  # an error in the user's move must not lose the steps before it
        if checkpoint and not is_saved:
            checkpoint.save(chains)
    return chains, reason


def _evaluations(chains: Chains) -> int:
    return int(np.sum(np.asarray(chains.evaluation_counts)))


def _stop_reason(rules: Rules, chains: Chains, driver: RunDriver) -> str | None:
    best_value = float(chains.best_value)
    if driver.is_interrupted:
        return "interrupted"
    if best_value <= driver.budget.target:
        return "target"
    if rules.has_ended(int(chains.control.step), best_value):
        reason = "converged"
    elif _evaluations(chains) >= driver.budget.max_evals:
        reason = "max_evals"
    elif driver.seconds_left <= 0:
        reason = "max_time"
    else:
        return None
    return "failed" if best_value == math.inf else reason
