"""Tries generated code on the current device, with two small models whose solutions are known."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfit.core.devices import platform
from jaxfit.core.gpu_failures import GPUFailure, failure_of
from jaxfit.core.topics import Caveat
from jaxfit.objective.evaluation.gpu_trial import try_gpu
from jaxfit.objective.problem import Problem
from jaxfit.simulate.jobs import Mode
from jaxfit.simulate.models.deterministic import ODE

_RATES = np.array([0.5, 1.0, 2.0, 3.0])
_CELLS = 200  # with so many states, a whole warp shares one simulation


def kernel_failure() -> str | None:
    """Return why generated code does not work here, or None if it does."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", Caveat)
        try:
            return failure_of(_try_kernels)
        except Caveat as no_kernel:
            return str(no_kernel)


def _try_kernels() -> None:
    def decay(t: Any, y: Any, p: Any) -> Any:
        return -p["k"] * jnp.cos(t) * y  # the cosine comes from a library

    for cells in (1, _CELLS) if platform() == "gpu" else (1,):
        model = ODE(decay, {"x": np.ones(cells)}, observables={"mean": lambda t, y, p: y.mean()})
        problem = Problem(model, {"time": [1.0], "mean": [0.0]}, {"k": (0.1, 10)}, device=platform())
        evaluator = problem.definition.evaluator
        try_gpu(evaluator.objective, evaluator.data, _RATES[:, None], Mode(), remembers=False)
        chi2 = evaluator([""] * len(_RATES), _RATES[:, None]).chi2
        if not np.allclose(chi2, np.exp(-2 * _RATES * np.sin(1)), rtol=1e-5, atol=0):
            raise GPUFailure("it gives wrong values for a model whose solution is known")
