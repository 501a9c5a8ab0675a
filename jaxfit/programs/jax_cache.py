"""Lets JAX keep the programs for a GPU, or for several devices, in jaxfit's cache."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxfit.core import cache


@contextlib.contextmanager
def in_our_folder() -> Iterator[None]:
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
