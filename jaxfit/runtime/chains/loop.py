"""The run loop for Metropolis chains whose states are the user's own objects."""

import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np

from jaxfit.core.errors import Failure
from jaxfit.core.stored_keys import StoredAs
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.host.worker_process import JobResult

_LOOK_EVERY = 0.02  # seconds between two checks of the budget and the signals

IsLate = Callable[[], bool]  # whether to give up the evaluations that are under way
Save = Callable[["Chains"], bool]  # it writes a checkpoint, and returns whether that has worked


class AnnealProblem(NamedTuple):
    """The first three arguments of `anneal`, whose docstring explains them."""

    energy: Callable[[Any], Any]
    state: Any
    move: Callable[[Any, Any], Any]


class AcceptanceRule(Protocol):
    """What the loop needs of a method, which is a dataclass of settings. It sees energies, never a state."""

    def judge(self, control: Any, values: Any, proposed: Any, chances: Any) -> tuple[Any, Any, Any]:
        """Decide on one trial for each replica.

        Args:
            control: The method's state, as in `Chains`.
            values, proposed: The energies of the replicas' states, and those of their trials.
            chances: Uniform random numbers: one for each replica, and one more.

        Returns:
            The next control, a mask of the trials that are accepted, and the replicas' new order or None.
        """

    def has_ended(self, step: Any, best_value: Any) -> Any:
        """Return whether the method is done."""


class Chains(NamedTuple):
    """All that a run needs to go on. A state in here is never changed in place."""

    states: Any  # of the replicas, in the form that `Walker.packed` gives them
    values: Any  # [replica]: their energies; +inf for a first state that has failed
    best: Any  # the state with the lowest energy so far
    best_value: Any
    control: Any  # the method's `ThermostatState`, with the number of the step and the temperatures
    evaluation_counts: Annotated[Any, StoredAs("tally")]  # by `Failure`
    generator: Any = None  # the state of NumPy's generator, for moves in Python


class Walker(Protocol):
    """Makes the moves and computes the energies."""

    kind: str  # "python" or "compiled". They draw different random numbers, so a run keeps to one
    first: Any  # the state at which every replica begins

    def packed(self, states: list[Any]) -> Any:
        """Return the states of all replicas in the form of `Chains.states`. By default that is a list."""
        return states

    def unpacked(self, states: Any) -> list[Any]:
        """Return the state of each replica, as the user would get it."""
        return states

    def for_user(self, state: Any) -> Any:
        """Return one state with the types that the user has given."""
        return state

    def energy(self, state: Any, is_late: IsLate) -> JobResult | None:
        """Return the energy of one state, or None if the evaluation was given up."""

    def advance(self, chains: Chains, steps: int, target: float, is_late: IsLate) -> Chains:
        """Take up to so many steps. Only whole ones count, so a pause has no effect on the run's course."""


def unstarted(walker: Walker, control: Any) -> Chains:
    """Return chains whose replicas are all at the first state, which has not been evaluated yet."""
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
    method: AcceptanceRule, walker: Walker, chains: Chains, driver: RunDriver, save: Save | None
) -> tuple[Chains, str]:
    """Advance the chains until there is a reason to stop, and return them with that reason.

    The walker takes as many steps at a time as fit into `_LOOK_EVERY`.
    """

    def is_late() -> bool:
        return driver.stop_reason() is not None

    budget, steps, is_saved = driver.budget, 1, True
    try:
        while not (reason := _stop_reason(method, chains, driver)):
            started, spent = driver.seconds, _evaluations(chains)
            driver.report(spent, float(chains.best_value))
            if spent:
                steps = math.ceil(min(steps, (budget.max_evals - spent) / len(chains.values)))
                chains = walker.advance(chains, steps, budget.target, is_late)
                elapsed = max(driver.seconds - started, 1e-9)
                steps = max(int(steps * min(_LOOK_EVERY / elapsed, 2)), 1)  # they at most double
            elif first := walker.energy(walker.first, is_late):  # once, for all replicas
                chains = chains._replace(
                    values=np.full(len(chains.values), first.value),
                    best_value=np.float64(first.value),
                    evaluation_counts=np.bincount([first.failure], minlength=len(Failure)),
                )
            is_saved = False
            if save and driver.is_save_due:
                is_saved = save(chains)
    finally:  # an error in the user's move must not lose the steps before it
        if save and not is_saved:
            save(chains)
    return chains, reason


def _evaluations(chains: Chains) -> int:
    return int(np.asarray(chains.evaluation_counts).sum())


def _stop_reason(method: AcceptanceRule, chains: Chains, driver: RunDriver) -> str | None:
    best_value = float(chains.best_value)
    if driver.is_interrupted:
        return "interrupted"
    if best_value <= driver.budget.target:
        return "target"
    if method.has_ended(int(chains.control.step), best_value):
        reason = "converged"
    elif _evaluations(chains) >= driver.budget.max_evals:
        reason = "max_evals"
    elif driver.is_out_of_time:
        reason = driver.budget.reason_at_deadline
    else:
        return None
    return "failed" if best_value == math.inf else reason
