"""A digest of objects that determine a program, which is the same in every process.

Only jaxfit's own code can be known by its name. A user's function or class may have changed since the last
run, or may read a file, so objects that hold one have no digest, unless `traced_digest` stands in for it.
"""

import functools
import hashlib
import io
import pickle
from collections.abc import Sequence
from types import BuiltinFunctionType, FunctionType, MappingProxyType
from typing import Any

import jax
import numpy as np

from jaxfit.formulas.tree import Formula, walk

_KNOWN_PACKAGES = {"builtins", "jaxfit", "numpy", "pathlib"}
_PLAIN_TYPES = {str, int, float, bool, type(None), tuple, list, dict}
_JittedFunction: Any = type(jax.jit(abs))


def digest_of(description: Any, described_apart: Sequence[Any] = ()) -> str | None:
    """Return the digest of an object with all that it refers to, or None if that includes unknown code.

    The functions in `described_apart` count only by their position there.
    """
    text = io.BytesIO()
    try:
        _Describer(text, described_apart).dump(description)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return hashlib.sha256(text.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Pickles with a stand-in for each object that would pickle badly. Nothing ever reads the pickle."""

    def __init__(self, file: io.BytesIO, described_apart: Sequence[Any]) -> None:
        super().__init__(file)
        self._positions = {id(function): position for position, function in enumerate(described_apart)}
        self.fast = True  # or it would matter whether two equal texts are one object
        self._formula_numbers: dict[Formula, int] = {}

    def persistent_id(self, thing: Any) -> Any:
        """Return the stand-in, or None to have the object pickled as usual."""
        if type(thing) in _PLAIN_TYPES:  # most objects are, and the tests below are slow
            return None
        if id(thing) in self._positions:
            return "described apart", self._positions[id(thing)]
        if isinstance(thing, Formula):
            return "formula", self._new_nodes(thing), self._formula_numbers[thing]
        if isinstance(thing, set | frozenset):  # whose order differs between processes
            return "set", sorted(thing)
        if isinstance(thing, MappingProxyType):
            return "mapping", dict(thing)
        if isinstance(thing, jax.Array):
            return "array", np.asarray(thing), thing.weak_type
        if isinstance(thing, jax.ShapeDtypeStruct):
            return repr(thing)
        if isinstance(thing, functools.partial):
            return "partial", thing.func, thing.args, thing.keywords
        if isinstance(thing, _JittedFunction):
            return "jit", thing.__wrapped__
        if isinstance(thing, FunctionType):
            module, code = thing.__globals__.get("__name__"), thing.__code__
            _require_known(module)
            captured = [cell.cell_contents for cell in thing.__closure__ or ()]
            place = module, code.co_firstlineno, list(code.co_positions())  # two lambdas may share a line
            return "function", repr(place), captured, thing.__defaults__, thing.__kwdefaults__
        is_named = isinstance(thing, type | BuiltinFunctionType)
        _require_known((thing if is_named else type(thing)).__module__)
        return None

    def _new_nodes(self, root: Formula) -> str:
        """Number the subformulas that have not been met, and list them. Pickle would recurse too deeply."""
        numbers, nodes = self._formula_numbers, []
        for node in () if root in numbers else walk(root):
            if node not in numbers:
                numbers[node] = len(numbers)
                nodes.append((node.op, node.detail, [numbers[argument] for argument in node.args]))
        return repr(nodes)


def _require_known(module: str | None) -> None:
    if module is None or module.partition(".")[0] not in _KNOWN_PACKAGES:
        raise pickle.PicklingError(f"the code in {module} may change")
