"""How far a GPU's values and derivatives lie from the CPU's, with each solver and in each precision."""

import functools
from typing import Any

import jax
import numpy as np

import jaxfit
from jaxfit.core.devices import computing_on
from jaxfit.objective.evaluation.gpu_trial import outcome
from jaxfit.programs.compiler import compiled
from jaxfit.simulate.jobs import Mode


def errors(
    problem: jaxfit.Problem, theta: np.ndarray, derivative: str = "reverse", stiff: bool | None = None
) -> tuple[float, float | None]:
    """The largest relative errors of values and of derivatives; of the latter None for a stochastic model.

    They are infinite if other simulations fail, or if all do. By default a large model has no stiff solver.
    """
    objective, data = problem.definition.evaluator.objective, problem.definition.evaluator.data
    traits = objective.traits
    mode = Mode(
        derivative if traits.has_derivatives else None,
        not traits.defers_stiff_solver if stiff is None else stiff,
    )

    def outcome_on(device: str) -> Any:
        with computing_on(device):
            return jax.device_get(
                compiled(functools.partial(outcome, objective, mode), data, theta)(data, theta)
            )

    on_gpu, on_cpu = outcome_on("gpu"), outcome_on("cpu")
    if (on_gpu.failure != on_cpu.failure).any() or on_cpu.failure.all():
        return np.inf, np.inf
    derivative_error = _relative_error(on_gpu.derivative, on_cpu.derivative) if mode.derivative else None
    return _relative_error(on_gpu.value, on_cpu.value), derivative_error


def _relative_error(on_gpu: np.ndarray, on_cpu: np.ndarray) -> float:
    sizes = np.linalg.norm(on_cpu, axis=1)
    return float(np.max(np.linalg.norm(on_gpu - on_cpu, axis=1) / np.where(sizes > 0, sizes, 1)))
