"""The JAX settings under which we compile and compute. The user's own are restored afterwards."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from enum import Enum, auto
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxfit.core import cache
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
    user_sets_level = _OPTIMISATION_LEVEL in os.environ.get("XLA_FLAGS", "")
    if level is not None and platform() == "cpu" and not user_sets_level:
        options.append((_OPTIMISATION_LEVEL, level))
    if platform() == "gpu":
        options += _GPU_OPTIONS.items()
    return dict(filter(_is_known_option, options))


def float64() -> contextlib.AbstractContextManager:
    """Return a context within which JAX computes in float64."""
    return jax.enable_x64(True)


def compiled(function: Callable[..., Any], *args: Any, use: Use = Use.MOST) -> Callable[..., Any]:
    """Compile `function` for arguments like `args`, or load it from the cache."""
    with compiling() as start:
        return start(jax.jit(function).trace(*args), use).result()


@contextlib.contextmanager
def compiling() -> Iterator[Callable[..., Future]]:
    """Compile in the background, so that this thread can trace the next program meanwhile.

    Yields:
        A function `start(traced, use)`, which returns the future of the compiled program.
    """

    def start(traced: Any, use: Use = Use.MOST) -> Future:
        return pool.submit(compile_lowered, traced.lower(), compiler_options(use))

    def compile_lowered(lowered: Any, options: dict[str, Any]) -> Any:
        with float64():  # the setting belongs to each thread
            return lowered.compile(options)

    was_collecting = gc.isenabled()
    gc.disable()  # tracing makes many objects that last, and searching them for garbage slows it
    pool = ThreadPoolExecutor(4)
    try:
        with _our_cache():
            yield start
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        if was_collecting:
            gc.enable()


@functools.cache
def _is_known_option(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextlib.contextmanager
def _our_cache() -> Iterator[None]:
    """Point JAX's compilation cache at our folder, unless the user has chosen one."""
    folder = cache.folder()
    if folder is None or jax.config.values["jax_compilation_cache_dir"]:
        yield
        return
    our_settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.05,
    }
    users_settings = {name: jax.config.values[name] for name in our_settings}

    def switch_to(settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    _heal(folder)
    last_change = _last_change(folder)
    switch_to(our_settings)
    try:
        yield
    finally:
        switch_to(users_settings)
    if _last_change(folder) != last_change:
        cache.prune(folder)


def _last_change(folder: Path) -> int | None:
    try:
        return folder.stat().st_mtime_ns
    except OSError:  # the user may delete the folder at any time
        return None


@functools.cache  # once in a process
def _heal(folder: Path) -> None:
    """Delete the cache's damaged entries, and those beyond its size limit."""
    cache.remove_damaged(folder, _is_intact)
    cache.prune(folder)


def _is_intact(entry: bytes) -> bool:
    """JAX writes an entry in place, so a kill or a full disk can cut it off. Then it does not decompress."""
    try:
        from jax._src.compilation_cache import decompress_executable

        return bool(decompress_executable(entry))
    except Exception:  # each compression library has errors of its own
        return False
