"""RNA polymerase that may backtrack: the stochastic hybrid DAE of Holck (2018), chapter 5, in seconds.

The thesis omits the energy functions, the delay, the sequences and the data, so those are stand-ins.
"""

import math
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfit

from .rnap_energies import SEQUENCES, coefficients
from .synthetic import with_synthetic_data

# Table 5.1
_NOMINAL = {"k_TL_A": 0.9514, "k_TL_omega": 0.1077, "k_DNA": 2.7543, "k_C": 2.0898, "k_S": 0.8757}
_CATALYSIS_DECAY = 20.0
_MAX_MOVE_TIME = 150.0  # the polymerase backtracks if a move to the next nucleotide takes longer
_MIN_DELAY, _DELAY_SD = 0.05, 0.05  # of the random pause between two moves
_COEFFICIENTS = np.array([coefficients(sequence) for sequence in SEQUENCES])  # [sequence, move, force]
_MOVES = _COEFFICIENTS.shape[1]
_END = _MOVES * (_MAX_MOVE_TIME + 1)  # every run is over by then
_DATA_SEED = 2018

# Only events change these. Keeping a move's coefficients here spares each step the look-up.
_DISCRETE = ("moving", "position", "phase", "opening", "stability", "backtracked", "productive_yield")
# Within a move, x goes from 0 to 1 at the speed v. The forces are those of catalysis (F_C), the trigger loop
# (F_TL), the DNA duplex (F_DNA) and the RNA/DNA hybrid (F_S).
# `clock` is the time since the present move began, and is negative during the delay before it.
_DIFFERENTIAL = {"x": 0.0, "v": 0.0, "F_C": 0.0, "clock": -_MIN_DELAY} | dict.fromkeys(_DISCRETE, 0.0)
_ALGEBRAIC = dict.fromkeys(["F_TL", "F_DNA", "F_S"], 0.0)
_AT_REST = dict.fromkeys(["v", "F_C", "moving"], 0.0)


def _by_name(y: Any) -> SimpleNamespace:
    return SimpleNamespace(**dict(zip(_DIFFERENTIAL | _ALGEBRAIC, y, strict=True)))


def _rhs(t: Any, y: Any, p: Any) -> list[Any]:
    """Equations 5.1 to 5.3. All rates of a finished run are zero, so it reaches the end in a few steps."""
    state = _by_name(y)
    force = state.F_TL + state.F_DNA + state.F_S + state.F_C
    running = 1 - state.backtracked - state.productive_yield
    return [state.v, force, -_CATALYSIS_DECAY * state.F_C, running, *(0.0 for _ in _DISCRETE)]


def _forces(t: Any, y: Any, p: Any) -> list[Any]:
    """Equations 5.4 to 5.6. The duplex resists most in mid-move, and the hybrid pushes most at the start."""
    state = _by_name(y)
    return [
        state.F_TL - state.moving * p["k_TL_A"] * jnp.sin(p["k_TL_omega"] * state.clock + state.phase),
        state.F_DNA + state.moving * p["k_DNA"] * state.opening / (1 + (state.x - 0.5) ** 2),
        state.F_S - state.moving * p["k_S"] * state.stability / (1 + state.x**2),
    ]


def _begin_move(t: Any, y: Any, p: Any, key: Any) -> dict[str, Any]:
    sequence, move = (jnp.round(index).astype(int) for index in (p["sequence"], _by_name(y).position))
    catalysis, opening, stability = jnp.asarray(_COEFFICIENTS)[sequence, move]
    return {
        "moving": 1.0,
        "F_C": p["k_C"] * catalysis,
        "phase": math.pi / 2 + jax.random.normal(key),
        "opening": opening,
        "stability": stability,
    }


def _end_move(t: Any, y: Any, p: Any, key: Any) -> dict[str, Any]:
    position = jnp.round(_by_name(y).position) + 1
    return _AT_REST | {
        "x": 0.0,
        "position": position,
        "clock": -_MIN_DELAY - _DELAY_SD * abs(jax.random.normal(key)),
        "productive_yield": jnp.where(position == _MOVES, 1.0, 0.0),
    }


def _backtrack(t: Any, y: Any, p: Any) -> dict[str, Any]:
    return _AT_REST | {"backtracked": 1.0, "clock": -_MIN_DELAY}


def rnap(data: Any = None, *, sequences: int = len(SEQUENCES)) -> jaxfit.Problem:
    """Return a model of RNA polymerase that may backtrack, with 5 parameters.

    This is the stochastic hybrid DAE of Holck (2018), chapter 5. What is measured is the share of transcripts
    that reach full length, for each of 30 sequences. Each share is the mean of 100 runs. The thesis omits the
    energy functions, the delay and the sequences, so those are stand-ins.

    Args:
        data: A table of `productive_yield` under the conditions `seq1` to `seq30`, at the time 3020, when
            all runs are over. By default, synthetic data.
        sequences: How many of the sequences to use, from the first on.

    Returns:
        The problem. The nominal values of its parameters are those behind the synthetic data.

    Raises:
        InputError: `sequences` is not from 1 to 30, or the data cannot be read.

    Example:
        >>> jaxfit.models.rnap(sequences=2)
        <Problem: 5 free parameters, 2 measurements>
    """
    if isinstance(sequences, bool) or sequences not in range(1, len(SEQUENCES) + 1):
        raise jaxfit.InputError(
            f"sequences must be a whole number from 1 to {len(SEQUENCES)}, not {sequences!r}"
        )
    events = [
        jaxfit.Event(_begin_move, condition=lambda t, y, p: _by_name(y).clock, direction=1),
        jaxfit.Event(_end_move, condition=lambda t, y, p: _by_name(y).x - 1, direction=1),
        jaxfit.Event(_backtrack, condition=lambda t, y, p: _by_name(y).clock - _MAX_MOVE_TIME, direction=1),
    ]
    problem = jaxfit.Problem(
        jaxfit.DAE(_rhs, _DIFFERENTIAL, algebraic=_ALGEBRAIC, constraints=_forces, events=events),
        data,
        {name: jaxfit.Parameter(0, 3, nominal=value) for name, value in _NOMINAL.items()},
        conditions={f"seq{index + 1}": {"sequence": index} for index in range(int(sequences))},
        replicates=100,
        rtol=1e-4,  # far below the sampling error of a yield
        atol=1e-4,
        note="The energy functions, the delay and the sequences are stand-ins for those of the thesis.",
    )
    if data is not None:
        return problem
    sampled = with_synthetic_data(problem.replace(seed=_DATA_SEED), [_END], ["productive_yield"], noise=0)
    origin = "The data are synthetic: the model at its nominal values, with other random numbers."
    return sampled.replace(seed=0, note=f"{origin} {problem.note}")
