"""A user's state as a JSON outline and named arrays, and back."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.core.tracing import call_user

_SEQUENCES = {"list": list, "tuple": tuple}
_ARRAYS = {"array": np.asarray, "scalar": lambda array: array[()], "jax": jax.device_put}


class StateCodec(NamedTuple):
    like: Any  # the first state. A file names no class to import, so the nodes of a pytree come from here
    save: Callable[[Any], bytes] | None
    load: Callable[[bytes], Any] | None

    def outline(self, state: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
        """It adds to `arrays`, under names that begin with `name`."""
        if self.save is None:
            return _outline(state, self.like, name, arrays)
        saved = call_user("save", self.save, state)
        if not isinstance(saved, bytes | bytearray | memoryview):
            raise InputError(f"save must return bytes, not {type(saved).__name__}")
        arrays[name] = np.frombuffer(bytes(saved), np.uint8)
        return {"bytes": name}

    def state(self, outline: Any, arrays: Mapping[str, np.ndarray]) -> Any:
        if not (isinstance(outline, dict) and "bytes" in outline):
            return _restored(outline, self.like, arrays)
        if self.load is None:
            raise InputError("its states were written by a function `save`; give save and load")
        return call_user("load", self.load, arrays[outline["bytes"]].tobytes())

    def require_round_trip(self) -> None:
        """So that a fault shows before the run, and not when it is to be continued."""
        arrays: dict[str, np.ndarray] = {}
        if self.state(self.outline(self.like, "first", arrays), arrays) is None and self.like is not None:
            raise InputError("load must return the state")


def _outline(state: Any, like: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    def inner(key: Any, child: Any) -> Any:
        label = key if isinstance(key, str) and key.isidentifier() else ascii(key)
        return _outline(child, _child(like, key), f"{name}.{label}", arrays)

    kind = type(state)
    if state is None or kind in (bool, int) or (kind is float and math.isfinite(state)):
        return state
    if kind in (float, complex):
        return {kind.__name__: repr(state)}
    if kind is np.ndarray or isinstance(state, np.generic | jax.Array):
        if isinstance(state.dtype, np.dtype) and state.dtype.kind in "biufc":
            arrays[name] = np.asarray(state)
            return {
                "array" if kind is np.ndarray else "jax" if isinstance(state, jax.Array) else "scalar": name
            }
    elif kind in (list, tuple):
        return {kind.__name__: [inner(*pair) for pair in enumerate(state)]}
    elif kind is dict:
        return {"dict": [[_key(key), inner(key, child)] for key, child in state.items()]}
    elif (node := _node(state)) and (model := _node(like)) and node[1] == model[1]:
        return {"node": [[label, inner(label, child)] for label, child in node[0].items()]}
    raise _unsaveable(state)


def _key(key: Any) -> Any:
    if type(key) is tuple:
        return [_key(part) for part in key]
    if isinstance(key, np.generic):
        key = key.item()
    if type(key) not in (str, int, bool, float):
        raise _unsaveable(key)
    return key


def _as_key(key: Any) -> Any:
    return tuple(map(_as_key, key)) if isinstance(key, list) else key


def _unsaveable(part: Any) -> InputError:
    return InputError(
        f"a checkpoint holds only pytrees of arrays and numbers, and the state has a {type(part).__name__}; "
        "give the functions save(state) -> bytes and load(bytes) -> state"
    )


def _restored(outline: Any, like: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    def inner(key: Any, child: Any) -> Any:
        return _restored(child, _child(like, key), arrays)

    if not isinstance(outline, dict):
        return outline
    [(kind, content)] = outline.items()
    if kind in ("float", "complex"):
        return float(content) if kind == "float" else complex(content)
    if kind in _ARRAYS:
        return _ARRAYS[kind](arrays[content])  # type: ignore[operator]
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](inner(*pair) for pair in enumerate(content))
    if kind == "dict":
        return {_as_key(key): inner(_as_key(key), child) for key, child in content}
    children, node = dict(outline["node"]), _node(like)
    if node is None or children.keys() != node[0].keys():
        raise InputError("its states have another structure than this one")
    return node[1].unflatten([inner(label, children[label]) for label in node[0]])


def _node(state: Any) -> tuple[dict[str, Any], Any] | None:
    """The children by name, and the structure, of a class that JAX knows as a node."""
    pairs, structure = jax.tree.flatten_with_path(state, is_leaf=lambda part: part is not state)
    if pairs and not pairs[0][0]:
        return None
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}, structure


def _child(like: Any, key: Any) -> Any:
    """What stands in for that child in the first state, whose lists and dictionaries may be shorter."""
    if type(like) in (list, tuple):
        return like[min(key, len(like) - 1)] if like and isinstance(key, int) else None
    if type(like) is dict:
        return like.get(key, next(iter(like.values()), None))
    node = None if like is None else _node(like)
    return node and node[0].get(key)
