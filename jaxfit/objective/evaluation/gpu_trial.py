"""Compares a GPU's kernels with the CPU's code on a few members, before anything relies on them."""

import functools
import hashlib
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core import cache
from jaxfit.core.cards import driver_description
from jaxfit.core.compilation import Use
from jaxfit.core.devices import computing_on, cpu_if_any, placement
from jaxfit.core.errors import Failure
from jaxfit.core.gpu_failures import GPUFailure
from jaxfit.objective.protocol import Members, Objective
from jaxfit.programs.compiler import compiled
from jaxfit.simulate.jobs import Mode

POINTS = 4  # the number of points that are compared
_VALUE_RTOL, _DERIVATIVE_RTOL = 1e-6, 1e-4  # the relative differences that are allowed
# The devices' library functions differ by rounding, and a model may magnify that without limit. So a member
# may also differ by `_MARGIN` times the change that a tiny nudge of its parameters causes on the CPU.
_NUDGES, _MARGIN = (1e-13, -1e-13), 100
# For each objective, the modes and devices that have passed in this process.
_passed: "weakref.WeakKeyDictionary[Objective, set[tuple]]" = weakref.WeakKeyDictionary()


class TrialOutcome(NamedTuple):
    failure: Any  # [member]
    value: Any  # [member, 1]
    derivative: Any  # [member, entry]


def try_gpu(objective: Objective, data: Any, theta: Any, mode: Mode, remembers: bool = True) -> None:
    """Raise `GPUFailure` if the GPU's results in that mode differ from the CPU's at the points `theta`.

    With `remembers`, a kernel that has passed is not tried again on the same kind of card and driver.
    """
    place, traits = placement(), objective.traits
    has_kernels = traits.job_operations and not traits.is_plain
    if not (place.card and has_kernels and len(theta)) or cpu_if_any() != "cpu":
        return
    mode = mode if traits.has_derivatives else mode._replace(derivative=None)
    passed = _passed.setdefault(objective, set())
    if remembers and (mode, place) in passed:
        return
    data, theta = jax.device_get((data, theta))
    theta = np.resize(theta, (POINTS, theta.shape[1]))
    trial = jax.jit(functools.partial(outcome, objective, mode))  # so that it is traced once
    software = driver_description(), jax.__version__, place.devices[0].client.platform_version
    identity = trial.lower(data, theta).as_text(), place.card[:2], software
    name = f"tried_{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}"
    if not remembers or cache.read(name) is None:
        on_gpu = jax.device_get(compiled(trial, data, theta)(data, theta))
        _require_agreement(on_gpu, _on_cpu(objective, mode, data, theta))
        if (on_gpu.failure != Failure.NONE).all():  # no number has been compared
            return
        cache.write(name, b"")
    passed.add((mode, place))


def outcome(objective: Objective, mode: Mode, data: Any, theta: Array) -> TrialOutcome:
    """Run each point with each solver and in each precision, so that every kernel gets jobs."""
    precisions, solvers = {False, objective.traits.always_loose}, {False, mode.stiff}
    variants = [(loose, stiff) for loose in precisions for stiff in solvers]
    loose, stiff = np.repeat(variants, len(theta), axis=0).T
    theta = jnp.tile(theta, (len(variants), 1))
    members = Members(theta, jnp.ones(len(theta), bool), jnp.asarray(loose), stiff=jnp.asarray(stiff))
    derivative: Any = jnp.zeros((len(theta), 0))
    if mode.derivative == "reverse":
        values, gradient = objective.gradients(data, members, mode.stiff)
        derivative = gradient * theta  # on log scale, where the entries have similar sizes
    elif mode.derivative == "forward":
        values = objective.tangents(data, members, theta, mode.stiff)
        derivative = values.residuals
    else:
        values = objective.values(data, members, mode.stiff)
    has_value = (values.failure == Failure.NONE)[:, None]
    numbers = (jnp.where(has_value, array, 0) for array in (values.value[:, None], derivative))
    return TrialOutcome(values.failure, *(jnp.where(jnp.isfinite(array), array, 0) for array in numbers))


def _on_cpu(objective: Objective, mode: Mode, data: Any, theta: np.ndarray) -> list[TrialOutcome]:
    """Return the outcome at the points, followed by one outcome for each of `_NUDGES`."""
    with computing_on("cpu"):
        program = compiled(functools.partial(outcome, objective, mode), data, theta, use=Use.SELDOM)
        is_whole = theta == np.round(theta)  # such a parameter may be a count, and is not nudged
        # A point of whole numbers only is nudged all the same, or else a perfect fit would have no margin.
        is_whole &= ~is_whole.all(axis=1, keepdims=True)
        moved = [np.where(is_whole, theta, theta * (1 + nudge)) for nudge in _NUDGES]
        return [jax.device_get(program(data, points)) for points in (theta, *moved)]


def _require_agreement(on_gpu: TrialOutcome, on_cpu: list[TrialOutcome]) -> None:
    expected, *nudged = on_cpu
    # Only members whose success or failure does not change with a nudge are compared.
    is_steady = np.all([other.failure == expected.failure for other in nudged], axis=0)
    if (is_steady & ((on_gpu.failure == Failure.NONE) != (expected.failure == Failure.NONE))).any():
        raise GPUFailure("its kernel and the CPU's code differ in which simulations fail")
    for part, tolerance in (("value", _VALUE_RTOL), ("derivative", _DERIVATIVE_RTOL)):
        reference = getattr(expected, part)
        size = abs(reference).max(axis=1, initial=0)
        others = (on_gpu, *nudged)
        error, *noises = (abs(getattr(other, part) - reference).max(axis=1, initial=0) for other in others)
        is_wrong = is_steady & (error > tolerance * size + _MARGIN * np.max(noises, axis=0))
        if is_wrong.any():
            first = np.argmax(is_wrong)
            raise GPUFailure(
                f"its kernel's {part} differs from the CPU's, {size[first]:.6g}, by {error[first]:.2g}"
            )
