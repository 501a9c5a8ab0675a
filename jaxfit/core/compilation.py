"""The JAX settings under which we compile and compute. The user's own are restored afterwards."""

import contextlib
import functools
import os
from enum import Enum, auto
from typing import Any

import jax

from jaxfit.core.devices import platform

# XLA hands only large sums to YNNPACK, which adds in another order. A member's value would then depend on
# the size of its batch, and a run on the number of its ranks.
_FIXED_SUM_ORDER = "xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
# XLA's older code generator compiles a program of many small operations in a third less time.
_OLDER_GENERATOR = "xla_cpu_use_fusion_emitters", False
_GPU_OPTIONS = {
    # Our matrix products are small. As XLA's own loops they fuse with their neighbours, and their algorithm
    # is not chosen by timing, which would make results vary.
    "xla_gpu_gemm_rewrite_size_threshold": 2**40,
    "xla_gpu_enable_triton_gemm": False,
    "xla_gpu_autotune_level": 0,
}
_OPTIMISATION_LEVEL = "xla_backend_optimization_level"


class Use(Enum):
    """How much a program will run, and so how long it may take to compile."""

    MOST = auto()  # it takes most of a run's time, and is fully optimised
    OFTEN = auto()  # it has many small operations, and gets XLA's older code generator
    BESIDE_A_MODEL = auto()  # it mostly waits for simulations, so it is also optimised less
    SELDOM = auto()  # it is not optimised: it compiles four times as fast, and runs at half the speed


def compiler_options(use: Use) -> dict[str, Any]:
    """Return XLA's options for the current device, without those that this version does not know."""
    options: list[tuple[str, Any]] = [_FIXED_SUM_ORDER]
    if use != Use.MOST:
        options.append(_OLDER_GENERATOR)
    level = {Use.BESIDE_A_MODEL: 1, Use.SELDOM: 0}.get(use)
    if level is not None and chooses_level():
        options.append((_OPTIMISATION_LEVEL, level))
    if platform() == "gpu":
        options += _GPU_OPTIONS.items()
    return dict(filter(_is_known_option, options))


def chooses_level() -> bool:
    """Return whether a `Use` decides how much XLA optimises. It does on a CPU, unless the user has."""
    return platform() == "cpu" and _OPTIMISATION_LEVEL not in os.environ.get("XLA_FLAGS", "")


def float64() -> contextlib.AbstractContextManager:
    """Return a context within which JAX computes in float64."""
    return jax.enable_x64(True)


@functools.cache
def _is_known_option(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
