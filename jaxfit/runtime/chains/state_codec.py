"""Turns a user's state into a JSON outline and named arrays, and back.

In an outline, None, truth values, integers and finite floats stand for themselves. Everything else is an
object with one key that names its kind, as in `{"list": [1, {"array": "best.1"}]}`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.core.tracing import call_user

_SEQUENCES = {"list": list, "tuple": tuple}
_ARRAYS: dict[str, Callable] = {"array": np.asarray, "scalar": lambda array: array[()], "jax": jax.device_put}


def is_numeric_array(leaf: Any) -> bool:
    """Return whether it is an array or a scalar of NumPy or JAX that holds numbers, unlike a random key."""
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    return is_array and isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "biufc"


class StateCodec(NamedTuple):
    """Stores the states of one run: with the user's `save` and `load` if there are any, else as pytrees."""

    like: Any  # the first state. A file names no class to import, so the nodes of a pytree come from here
    save: Callable[[Any], bytes] | None
    load: Callable[[bytes], Any] | None

    def outline(self, state: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
        """Return the state's outline, and add its arrays to `arrays`, under names that begin with `name`."""
        if self.save is None:
            return _outline(state, self.like, name, arrays)
        saved = call_user("save", self.save, state)
        if not isinstance(saved, bytes | bytearray | memoryview):
            raise InputError(f"save must return bytes, not {type(saved).__name__}")
        arrays[name] = np.frombuffer(bytes(saved), np.uint8)
        return {"bytes": name}

    def state(self, outline: Any, arrays: Mapping[str, np.ndarray]) -> Any:
        """Return the state that an outline and its arrays describe."""
        if not (isinstance(outline, dict) and "bytes" in outline):
            return _restored(outline, self.like, arrays)
        if self.load is None:
            raise InputError("its states were written by a function `save`; give save and load")
        return call_user("load", self.load, arrays[outline["bytes"]].tobytes())

    def require_round_trip(self) -> None:
        """Store and restore the first state, so that a fault shows now, and not when the run is continued."""
        arrays: dict[str, np.ndarray] = {}
        if self.state(self.outline(self.like, "first", arrays), arrays) is None and self.like is not None:
            raise InputError("load must return the state")


def _outline(state: Any, like: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    def inner(key: Any, child: Any) -> Any:
        label = key if isinstance(key, str) and key.isidentifier() else ascii(key)
        return _outline(child, _counterpart(like, key), f"{name}.{label}", arrays)

    kind = type(state)
    if state is None or kind in (bool, int) or (kind is float and math.isfinite(state)):
        return state
    if kind in (float, complex):
        return {kind.__name__: repr(state)}
    if is_numeric_array(state):
        arrays[name] = np.asarray(state)
        if isinstance(state, jax.Array):
            return {"jax": name}
        if isinstance(state, np.generic):
            return {"scalar": name}
        if kind is np.ndarray:  # a subclass, such as a masked array, would come back as a plain one
            return {"array": name}
    if kind in (list, tuple):
        return {kind.__name__: [inner(*pair) for pair in enumerate(state)]}
    if kind is dict:
        return {"dict": [[_stored_key(key), inner(key, child)] for key, child in state.items()]}
    (children, structure), (_, first_structure) = _split_node(state), _split_node(like)
    if structure is not None and first_structure is not None and structure == first_structure:
        return {"node": [[label, inner(label, child)] for label, child in children.items()]}
    raise _unsaveable(state)


def _stored_key(key: Any) -> Any:
    if type(key) is tuple:
        return [_stored_key(part) for part in key]
    if isinstance(key, np.generic):
        key = key.item()
    if type(key) not in (str, int, bool, float):
        raise _unsaveable(key)
    return key


def _restored_key(key: Any) -> Any:
    return tuple(map(_restored_key, key)) if isinstance(key, list) else key


def _unsaveable(part: Any) -> InputError:
    return InputError(
        f"a checkpoint holds only pytrees of arrays and numbers, and the state has a {type(part).__name__}; "
        "give the functions save(state) -> bytes and load(bytes) -> state"
    )


def _restored(outline: Any, like: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    def inner(key: Any, child: Any) -> Any:
        return _restored(child, _counterpart(like, key), arrays)

    if not isinstance(outline, dict):
        return outline
    [(kind, content)] = outline.items()
    if kind in ("float", "complex"):
        return float(content) if kind == "float" else complex(content)
    if kind in _ARRAYS:
        return _ARRAYS[kind](arrays[content])
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](inner(*pair) for pair in enumerate(content))
    if kind == "dict":
        return {_restored_key(key): inner(_restored_key(key), child) for key, child in content}
    stored, (children, structure) = dict(outline["node"]), _split_node(like)
    if structure is None or stored.keys() != children.keys():
        raise InputError("its states have another structure than this one")
    return structure.unflatten([inner(label, stored[label]) for label in children])


def _split_node(state: Any) -> tuple[dict[str, Any], Any]:
    """Return the children of a pytree's root by name, and its structure. A leaf has the structure None."""
    pairs, structure = jax.tree.flatten_with_path(state, is_leaf=lambda part: part is not state)
    if any(not path for path, _ in pairs):
        return {}, None
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}, structure


def _counterpart(like: Any, key: Any) -> Any:
    """Return what stands for that child in the first state, whose lists and dictionaries may be shorter."""
    if type(like) in (list, tuple):
        return like[min(key, len(like) - 1)] if like and isinstance(key, int) else None
    if type(like) is dict:
        return like.get(key, next(iter(like.values()), None))
    children, _ = _split_node(like)
    return children.get(key)
