"""The posterior's mode in the search space. Priors and their Jacobians can put it far from the best fit."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.analysis.landscape import Landscape, Local
from jaxfit.analysis.sampling.posterior import Posterior, Target
from jaxfit.core.errors import Failure

_ROWS, _MOST_STEPS, _LEAST_GAIN = 64, 50, 0.01
_DAMPINGS = np.geomspace(1e-4, 1e12, _ROWS)


@dataclass(frozen=True)
class _Additions:
    """What the energy has beyond the objective's value, with its derivatives. It is a sum over parameters."""

    posterior: Posterior

    def __call__(self, objective: Any, stiff: bool, target: Target, x: Array) -> tuple[Any, Array]:
        def total(x: Array) -> tuple[Array, Array]:
            found = self.posterior.split(target, x, jnp.zeros(len(x)))
            return jnp.sum(found.likelihood + found.rest), found.likelihood + found.rest

        gradient, bends, values = jax.jvp(
            jax.grad(total, has_aux=True), (x,), (jnp.ones_like(x),), has_aux=True
        )
        return (values, gradient, bends), jnp.zeros(len(Failure), int)


class Energy:
    def __init__(self, landscape: Landscape, posterior: Posterior, target: Target) -> None:
        self._landscape, self._target = landscape, target
        self._additions = _Additions(replace(posterior, is_open=False)) if any(posterior.priors) else None

    def _added(self, x: np.ndarray) -> list[np.ndarray]:
        if not self._additions:
            return [np.zeros(len(x)), 0 * x, 0 * x]
        rows = np.resize(x, (max(_ROWS, len(x)), x.shape[1]))
        return [np.asarray(own)[: len(x)] for own in self._landscape.run(self._additions, self._target, rows)]

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._target.factor * self._landscape.values(x) + self._added(x)[0]

    def _local(self, of_objective: Local) -> Local:
        x, *parts = of_objective
        value, gradient, curvature = (self._target.factor * own for own in parts)
        more, derivatives, bends = (np.nan_to_num(own[0]) for own in self._added(x[None]))
        return Local(x, value + more, gradient + derivatives, curvature + np.diag(np.maximum(bends, 0)))

    def mode(self, best: Local) -> Local:
        """By damped steps of Newton's from the best fit. It need only be near."""
        here, space = self._local(best), self._landscape.space
        for _ in range(_MOST_STEPS if self._additions else 0):
            size = space.size * (self._landscape.sides(here.x) * here.gradient >= 0)  # a bound may hold one
            values, vectors = np.linalg.eigh(here.curvature * np.outer(size, size))
            steps = (-(size * here.gradient) @ vectors / (abs(values) + _DAMPINGS[:, None])) @ vectors.T
            trials = np.clip(here.x + size * steps, space.lower, space.upper)
            found = self.values(trials)
            if not found.min() < here.value - _LEAST_GAIN:
                break
            here = self._local(self._landscape.local(trials[found.argmin()]))
        return here
