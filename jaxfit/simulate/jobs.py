"""What an engine is given for one stage of a model, and what it returns."""

from typing import NamedTuple

from jax import Array


class Tolerances(NamedTuple):
    """Run-time values, so that a search can tighten them without compiling again."""

    rtol: Array  # [job]
    atol: Array  # [job]
    max_steps: Array


class Jobs(NamedTuple):
    """A job is one member under one condition. Every array has the job first."""

    args: Array
    y0: Array  # at the stage's start
    switch_times: Array
    first_time: Array  # where its output times begin in the stage's flat table; +inf follows the last
    end: Array  # the last of them
    earlier_steps: Array
    rtol: Array
    atol: Array
    max_steps: Array


class Solved(NamedTuple):
    """Entries of idle and failed jobs, and of padded slots, hold no meaning."""

    ys: Array  # [job, slot, ...]
    y: Array  # [job, ...]: at the end
    failure: Array  # [job]: a `Failure`
    steps: Array  # [job]: attempted so far
