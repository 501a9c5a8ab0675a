"""The keys under which the fields of a NamedTuple or a dataclass are stored.

A key is its field's name, unless the annotation says otherwise. So old files outlive changes to a record:

    class Batch(NamedTuple):
        x: Array
        loose: Annotated[Array, StoredAs("rough")]  # the field was renamed, and its key stays
        age: Array  # the field is new; where a file lacks it, it keeps its initial value
"""

import dataclasses
import inspect
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

_Tree = TypeVar("_Tree")


class StoredAs(NamedTuple):
    """In a field's annotation: the key of a field that has been renamed.

    An empty key adds nothing to the keys of the field's own fields, so a stored record can be wrapped.
    """

    key: str


def stored_keys(record_type: Any) -> dict[str, str]:
    """Map the name of each field to its key, in the order of their declaration."""
    annotations: dict[str, Any] = {}
    for base in reversed(record_type.__mro__):
        annotations |= inspect.get_annotations(base)
    if dataclasses.is_dataclass(record_type):
        names = [field.name for field in dataclasses.fields(record_type)]
    else:
        names = record_type._fields
    keys = {}
    for name in names:
        marks = getattr(annotations.get(name), "__metadata__", ())
        keys[name] = next((mark.key for mark in marks if isinstance(mark, StoredAs)), name)
    if len(set(keys.values())) < len(keys):
        raise TypeError(f"two fields of {record_type.__name__} are stored under one key")
    return keys


def by_key(record: Any) -> dict[str, Any]:
    """Return the values of a record's fields, under their keys."""
    return {key: getattr(record, name) for name, key in stored_keys(type(record)).items()}


def by_field(record_type: Any, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments that rebuild a record. A field that was not stored keeps its default.

    Raises:
        KeyError: A field without a default was not stored.
    """
    arguments = inspect.signature(record_type).parameters
    return {
        name: stored[key]
        for name, key in stored_keys(record_type).items()
        if key in stored or arguments[name].default is inspect.Parameter.empty
    }


def tree_by_key(tree: Any, separator: str) -> dict[str, np.ndarray]:
    """Copy a pytree's leaves. The key of each is made of the keys on its path, joined by `separator`."""
    return {separator.join(path): np.array(leaf) for path, leaf in _leaves(tree)}


def restored_tree(initial: _Tree, stored: Mapping[str, np.ndarray], separator: str) -> _Tree:
    """Return `initial` with the stored arrays as its leaves. A leaf that was not stored stays as it is."""
    import jax

    leaves = [stored.get(separator.join(path), leaf) for path, leaf in _leaves(initial)]
    return jax.tree.unflatten(jax.tree.structure(initial), leaves)


def _leaves(tree: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the keys that lead to each leaf, and the leaf, in JAX's order."""
    import jax  # not at the top, as a stored result opens without it

    is_record = dataclasses.is_dataclass(tree) or hasattr(tree, "_fields")
    keys = stored_keys(type(tree)) if is_record else {}
    # This flattens only one level. A leaf is its own only child, with an empty path.
    children, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    for steps, child in children:
        if steps:
            name = jax.tree_util.keystr(steps, simple=True)
            key = keys.get(name, name)
            yield from _leaves(child, (*path, key) if key else path)
        else:
            yield path, tree
