"""How far a GPU's values and derivatives lie from the CPU's, with each solver and in each precision."""

import functools

import jax
import numpy as np

from jaxfit.core.compilation import compiled
from jaxfit.core.devices import computing_on
from jaxfit.objective.evaluation.gpu_trial import outcome
from jaxfit.simulate.jobs import Mode


def errors(problem, theta, derivative="reverse", stiff=None):
    """The largest relative errors of values and of derivatives; of the latter None for a stochastic model.

    They are infinite if other simulations fail, or if all do. By default a large model has no stiff solver.
    """
    objective, data = problem._points.objective, problem._points.data
    traits = objective.traits
    mode = Mode(
        derivative if traits.has_derivatives else None,
        not traits.defers_stiff_solver if stiff is None else stiff,
    )

    def on(device):
        with computing_on(device):
            return jax.device_get(
                compiled(functools.partial(outcome, objective, mode), data, theta)(data, theta)
            )

    found, expected = on("gpu"), on("cpu")
    if (found.failure != expected.failure).any() or expected.failure.all():
        return np.inf, np.inf
    of_derivatives = _relative(found.derivative, expected.derivative) if mode.derivative else None
    return _relative(found.value, expected.value), of_derivatives


def _relative(found, expected):
    sizes = np.linalg.norm(expected, axis=1)
    return float(np.max(np.linalg.norm(found - expected, axis=1) / np.where(sizes > 0, sizes, 1)))
