"""Keeps an algorithm's compiled programs on disk, under a name that is known without tracing them.

JAX's own cache finds a program by its text, and to make that takes longer than all else in a short fit.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import uuid
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxfit.core import cache
from jaxfit.core.devices import current_devices
from jaxfit.lanes.backends.cpu.native import processor_description

# Everything that an algorithm's programs are made from.
_SOURCES = ("algorithms", "core", "lanes", "runtime")
_PACKAGE = Path(__file__).parents[2]


def load(description: str) -> list[Any] | None:
    """The programs that `store` has kept under this description, or None if there are none that load."""
    stored = cache.read(_name(description)) if _applies(description) else None
    if stored is None:
        return None
    # Lowering a factorisation is what makes JAX load LAPACK, which the stored programs call.
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
    restore = functools.partial(deserialize_and_load, execution_devices=current_devices())
    try:
        return [restore(*serialised) for serialised in pickle.loads(stored)]
    except jax.errors.JaxRuntimeError:
        return None


def store(description: str, programs: list[Any]) -> None:
    if _applies(description):
        with contextlib.suppress(ValueError, jax.errors.JaxRuntimeError):  # not every program can be stored
            cache.write(_name(description), pickle.dumps(list(map(serialize, programs))))


def renamed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give it a name that JAX's cache has never seen, as a program loaded from there cannot be stored."""

    def wrapper(*args: Any) -> Any:
        return function(*args)

    wrapper.__name__ = f"search_{uuid.uuid4().hex}" if _applies() else "search"
    return wrapper


def _applies(description: str = "") -> bool:
    """Programs are stored only for one CPU device, and not if they hold a user's own function.

    Such a function shows as an address in the description, and the next process may find it changed.
    """
    return " at 0x" not in description and [device.platform for device in current_devices()] == ["cpu"]


def _name(description: str) -> str:
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    identity = description, _build(), processor_description(), os.environ.get("XLA_FLAGS"), settings
    return f"search_{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}"


@functools.cache
def _build() -> tuple[str, ...]:
    """The source and the versions that the programs are compiled from."""
    files = sorted(file for layer in _SOURCES for file in (_PACKAGE / layer).rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    # From the metadata, as importing optax would slow every fit that does not use it.
    return source, jax.__version__, jaxlib.__version__, version("optax"), platform.python_version()
