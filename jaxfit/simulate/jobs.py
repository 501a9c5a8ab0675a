"""What an engine is given for one stage of a model, and what it returns."""

from typing import Any, NamedTuple

from jax import Array


class Tolerances(NamedTuple):
    """Run-time values, so that a search can change them without compiling again."""

    rtol: Any
    atol: Any
    max_steps: Any
    seed: Any = 0  # of a stochastic model's replicates
    loose: Any = False  # float32 will do
    stiff: Any = None  # if given: whether the solver `auto` goes straight to its stiff method
    most_restarts: Any = 0  # with absolute tolerances that suit the states better than `atol`
    deepens: Any = False  # whether all states are followed far below their peaks, if they can be
    other_method: Any = False  # whether another method checks what the problem's solver gives
    loose_rtol: Any = 1e-4  # of a search


class Mode(NamedTuple):
    """What is compiled into a simulation."""

    derivative: str | None = None  # "forward" for `jax.jvp`, "reverse" for `jax.vjp`
    stiff: bool = True  # without it, a job that needs the stiff solver fails and says so


class Jobs(NamedTuple):
    """A job is one replicate of one member under one condition. Every array has the job first."""

    args: Array
    start: Array  # the time of `y0`
    y0: Array
    switch_times: Array
    first_time: Array  # where its output times begin in the stage's flat table; NaN follows the last
    end: Array  # the last of them; +inf stands for the steady state
    earlier_steps: Array
    rtol: Array
    atol: Array
    max_steps: Array
    most_restarts: Array
    deepens: Array
    embedded: Array  # whether each step goes on from the solver's embedded solution, of lower order
    key: Array  # of random numbers
    frozen: Array  # whether the model's time stands still, as in a pre-equilibration


class Solved(NamedTuple):
    """Entries of idle and failed jobs, and of padded slots, hold no meaning."""

    ys: Array  # [job, slot, ...]
    failure: Array  # [job]: a `Failure`
    steps: Array  # [job]: attempted so far
