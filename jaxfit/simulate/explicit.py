"""One step of any of diffrax's explicit Runge-Kutta pairs."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.lanes.program import kept

Field = Callable[[Array, Array], Array]  # of t and y


class Attempt(NamedTuple):
    y: Array
    error: Array
    stages: list[Array]  # the last is the rate at the step's end


class ExplicitStepper:
    """Applies a solver's tableau, in a form in which the last stage is the rate at the step's end."""

    def __init__(self, solver: diffrax.AbstractERK) -> None:
        tableau: Any = solver.tableau
        self.rows, self.nodes = list(tableau.a_lower), list(tableau.c)
        if not tableau.fsal:  # the next step starts from this stage, so it costs nothing
            self.rows.append(tableau.b_sol)
            self.nodes.append(1.0)
        self.error_weights = tableau.b_error
        self.error_order = solver.error_order(diffrax.ODETerm(lambda t, y, args: y))
        self.dense = _dense_output(type(solver))

    def attempt(self, field: Field, t: Array, h: Array, y: Array, rate: Array) -> Attempt:
        rates = [rate]
        for row, node in zip(self.rows, self.nodes, strict=True):
            ahead = _advance(row, y, h, rates)
            ahead = kept(ahead) if len(rates) == len(self.rows) else ahead
            rates.append(field(t + node * h, ahead))
        return Attempt(ahead, _combine([h * w if w else 0 for w in self.error_weights], rates), rates[1:])

    def interpolate(self, share: Array, h: Array, y: Array, rates: Sequence[Array]) -> Array:
        return _advance([_polynomial(row, share) for row in self.dense], y, h, rates)


def _combine(weights: Sequence[Any], rates: Sequence[Array]) -> Array:
    terms = [w * rate for w, rate in zip(weights, rates, strict=False) if isinstance(w, Array) or w != 0]
    return functools.reduce(operator.add, terms)


def _advance(weights: Sequence[Any], y: Array, h: Array, rates: Sequence[Array]) -> Array:
    scaled = [h * w if isinstance(w, Array) or w != 0 else 0 for w in weights]
    return _combine([1, *scaled], [y, *rates])


def _polynomial(coefficients: np.ndarray, share: Array) -> Array | float:
    """Horner's rule, for a polynomial without a constant term."""
    if not coefficients.any():
        return 0.0
    return functools.reduce(lambda total, c: (total + c) * share, coefficients[::-1], 0.0)


@functools.cache
def _dense_output(kind: type[diffrax.AbstractERK]) -> np.ndarray:
    """The coefficients [stage, power - 1] of each stage's weight in the solver's own interpolation.

    They are read off by interpolating unit stages, which serves every solver alike.
    """
    tableau: Any = kind.tableau
    stages = tableau.num_stages
    shares = (1 - np.cos(np.pi * np.arange(1, 17) / 16)) / 2

    def weights(share: Array) -> Array:
        y1 = jnp.asarray(tableau.b_sol)
        unit = {"y0": jnp.zeros(stages), "y1": y1, "k": jnp.eye(stages)}
        return kind.interpolation_cls(t0=0.0, t1=1.0, **unit).evaluate(share)  # type: ignore[operator]

    with jax.core.eval_context(), jax.enable_x64(True):
        samples = np.asarray(jax.jit(jax.vmap(weights))(shares))
    for degree in range(1, 12):
        powers = shares[:, None] ** np.arange(1, degree + 1)
        coefficients = np.linalg.lstsq(powers, samples)[0]
        if np.max(abs(powers @ coefficients - samples)) < 1e-11:
            break
    return coefficients.T
