"""One step of any of diffrax's explicit Runge-Kutta pairs."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import Array

from jaxfit.lanes.program import kept

Field = Callable[[Array, Array], Array]  # of t and y


class Attempt(NamedTuple):
    y: Array
    error: Array
    stages: list[Array]  # the last is the rate at the step's end


class ExplicitStepper:
    """Applies a solver's tableau, in a form in which the last stage is the rate at the step's end."""

    def __init__(self, solver: Any) -> None:
        self.solver, self.tableau = solver, solver.tableau
        self.rows, self.nodes = list(self.tableau.a_lower), list(self.tableau.c)
        if not self.tableau.fsal:  # the next step starts from this stage, so it costs nothing
            self.rows.append(self.tableau.b_sol)
            self.nodes.append(1.0)
        self.error_order = solver.error_order(diffrax.ODETerm(lambda t, y, args: y))

    def attempt(self, field: Field, t: Array, h: Array, y: Array, rate: Array) -> Attempt:
        rates = [rate]
        for row, node in zip(self.rows, self.nodes, strict=True):
            ahead = _sum([y, *_terms(row, h, rates)])
            ahead = kept(ahead) if len(rates) == len(self.rows) else ahead
            rates.append(field(t + node * h, ahead))
        return Attempt(ahead, _sum(_terms(self.tableau.b_error, h, rates)), rates[1:])

    def interpolate(self, share: Array, h: Array, y: Array, rates: Sequence[Array]) -> Array:
        # Interpolating unit stages gives each stage's weight, whatever the solver.
        count = self.tableau.num_stages
        unit = {"y0": jnp.zeros(count), "y1": jnp.asarray(self.tableau.b_sol), "k": jnp.eye(count)}
        weights = self.solver.interpolation_cls(t0=0.0, t1=1.0, **unit).evaluate(share)
        return _sum([y, *(weight * rate for weight, rate in zip(h * weights, rates, strict=False))])


def _terms(weights: Sequence[float], h: Array, rates: Sequence[Array]) -> list[Array]:
    return [(h * float(weight)) * rate for weight, rate in zip(weights, rates, strict=False) if weight]


def _sum(terms: list[Array]) -> Array:
    return functools.reduce(operator.add, terms)
