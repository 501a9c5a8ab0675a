"""Keeps the programs for one CPU device in the cache. There are two kinds of entry:

- A *program* is XLA's machine code. Its name follows from the text of the traced function.
- A *shortcut* names a program, and holds the structure of its arguments and results. Its own name follows
  from a description of the function, so it is found without tracing, which takes most of a short fit's time.

JAX's own cache cannot serve here, as a program that it has loaded cannot be stored again.
"""

import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxfit.core import cache
from jaxfit.core.build import build_identity
from jaxfit.core.devices import placement
from jaxfit.lanes.backends.cpu.native import link_stored_kernels, processor_description
from jaxfit.programs.description import digest_of


class StoredProgram(NamedTuple):
    program: Callable[..., Any]
    out_shapes: Any


def is_usable() -> bool:
    """Return whether programs for the current placement go here, and not into JAX's own cache."""
    is_one_cpu = placement().kind == "cpu" and len(placement().devices) == 1
    return is_one_cpu and not jax.config.values["jax_compilation_cache_dir"] and cache.folder() is not None


def device() -> Any:
    return placement().devices[0]


def program_name(lowered: Any, options: dict[str, Any]) -> str:
    return _name("program", lowered.as_text(), jax.tree.leaves(lowered.args_info), options)


def read_program(name: str, in_tree: Any, out_tree: Any, device: Any) -> Callable[..., Any] | None:
    """Return the program, or None if it or a kernel that it calls is missing."""
    serialised = cache.read(name)
    if serialised is None or not link_stored_kernels(serialised):
        return None
    if b"lapack_" in serialised:  # lowering a factorisation is what makes JAX load LAPACK
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    try:
        return deserialize_and_load(serialised, in_tree, out_tree, device.client, [device])
    except jax.errors.JaxRuntimeError:
        return None


def write_program(name: str, program: Any) -> None:
    try:
        serialised, _, _ = serialize(program)
    except Exception:  # one that calls back into Python cannot be stored, and pickle's errors are many
        return
    cache.write(name, serialised)


def shortcut_name(description: Any, args: tuple) -> str | None:
    """Return the name for a function of such arguments, or None if the description has no digest."""
    digest = digest_of(description)
    if digest is None:
        return None
    leaves, structure = jax.tree.flatten(args)
    types = list(map(jax.api_util.shaped_abstractify, leaves))
    return _name("shortcut", digest, structure, types, build_identity())


def write_shortcut(name: str, program_name: str, in_tree: Any, out_shapes: Any) -> None:
    cache.write(name, pickle.dumps((program_name, in_tree, out_shapes)))


def follow_shortcut(name: str) -> StoredProgram | None:
    entry = cache.read(name)
    if entry is None:
        return None
    program_name, in_tree, out_shapes = pickle.loads(entry)
    program = read_program(program_name, in_tree, jax.tree.structure(out_shapes), device())
    return None if program is None else StoredProgram(program, out_shapes)


def _name(kind: str, *parts: Any) -> str:
    """Return an entry's name, from these parts and from all else that changes what XLA compiles."""
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    software = jax.__version__, jaxlib.__version__, platform.python_version(), os.environ.get("XLA_FLAGS")
    identity = parts, software, settings, processor_description(), device().id
    return f"jaxfit_{kind}_{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}"
