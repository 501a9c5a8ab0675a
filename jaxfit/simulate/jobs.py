"""What an engine is given for one stage of a model, and what it returns.

A *job* is one simulation: of one parameter vector (a *member* of a population), under one experimental
condition and, for a random model, with one random key. A *stage* is a period of time; see `Stage`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

KEY_KIND = "threefry2x32"  # the generator of all random models, whatever the user's JAX settings say


class Tolerances(NamedTuple):
    """Settings that are arguments of a compiled program, so that a search can change them at no cost.

    Attributes:
        rtol: The relative tolerance of a step.
        atol: The absolute tolerance of a step, or the first guess for it if jobs refine it.
        max_steps: The number of steps after which a job fails.
        seed: The seed of a stochastic model's replicates.
        loose: Whether these are the loose tolerances of a search, for which float32 will do.
        stiff: Whether the solver `auto` goes straight to its stiff method, if that is known.
        max_restarts: How often a job may start again with absolute tolerances that suit its states better.
        deepens: Whether all states are to be accurate far below their peaks, where that is affordable.
        other_method: Whether to use a second method, whose result checks that of the problem's solver.
        loose_rtol: The relative tolerance that a search uses.
    """

    rtol: Any
    atol: Any
    max_steps: Any
    seed: Any = 0
    loose: Any = False
    stiff: Any = None
    max_restarts: Any = 0
    deepens: Any = False
    other_method: Any = False
    loose_rtol: Any = 1e-4


class Mode(NamedTuple):
    """What is compiled into a simulation."""

    derivative: str | None = None  # "forward" for `jax.jvp`, "reverse" for `jax.vjp`
    stiff: bool = True  # whether it has the stiff solver; if not, a job that needs it fails and says so


class StageJobs(NamedTuple):
    """The jobs of one stage. The first axis of every array is the job.

    Attributes:
        args: The arguments of the `System`.
        start: The time at which the job begins the stage.
        y0: Its state at that time.
        switch_times: The times that the model states for switches and events; +inf for those of later stages.
        times_offset: Where its output times begin in the flattened `StageTask.grid`.
        end: The last of its output times. +inf stands for the steady state.
        earlier_steps: The steps that it has attempted in earlier stages.
        rtol: The job's value of `Tolerances.rtol`.
        atol: Its value of `Tolerances.atol`.
        max_steps: Its value of `Tolerances.max_steps`.
        max_restarts: Its value of `Tolerances.max_restarts`.
        deepens: Its value of `Tolerances.deepens`.
        uses_embedded: Whether each step goes on from the solver's embedded solution, of lower order.
        key: The data of its random key; see `as_key`.
        time_is_frozen: Whether the model's time stands still, as in a pre-equilibration.
        is_loose: Its value of `Tolerances.loose`.
    """

    args: Array
    start: Array
    y0: Array
    switch_times: Array
    times_offset: Array
    end: Array
    earlier_steps: Array
    rtol: Array
    atol: Array
    max_steps: Array
    max_restarts: Array
    deepens: Array
    uses_embedded: Array
    key: Array
    time_is_frozen: Array
    is_loose: Array


class StageTask(NamedTuple):
    """What an engine is asked to simulate.

    Attributes:
        stage: The number of the stage.
        grid: The output times [condition, slot], where a slot is the place of one output. Each row is sorted,
            and ends with at least one NaN.
        active: Which jobs are to be simulated. An engine may skip the others.
        jobs: The jobs.
        tolerances: The tolerances, with a value for each job.
        varied: Which arguments are parameters and not the numbers of a condition, as [job, argument].
        mode: What is to be compiled.
    """

    stage: int
    grid: np.ndarray
    active: Array
    jobs: StageJobs
    tolerances: Tolerances
    varied: Array
    mode: Mode


class Solved(NamedTuple):
    """An engine's result. The entries of inactive and failed jobs, and of padded slots, mean nothing."""

    ys: Array  # the states [job, slot, ...], with one slot fewer than the grid has
    failure: Array  # a `Failure` for each job
    steps: Array  # how many steps each job has attempted, with those of earlier stages


def as_key(data: Array) -> Array:
    """The JAX random key for a job's `key`."""
    return jax.random.wrap_key_data(data, impl=KEY_KIND)


def row_shape(array: Any) -> jax.ShapeDtypeStruct:
    """The shape and type of one job's part of an array, or of one row of a table."""
    return jax.ShapeDtypeStruct(array.shape[1:], jax.dtypes.canonicalize_dtype(array.dtype))


def per_job(flags: Array, like: Array) -> Array:
    """Give `flags` trailing axes, so that it broadcasts against an array with the same leading ones."""
    return flags.reshape(flags.shape + (1,) * (like.ndim - flags.ndim))
