"""Chooses the instructions of AVX2 for a block or a loop. Of AVX-512, only plain arithmetic is covered.

In a register, each lane has 64 bits whatever its type: a flag has all of them set or none, and an integer of
32 bits is there twice. So any comparison gives a flag that can select between values of any type. In memory,
a slot has its lanes side by side in their own size, as in `vectors`.

A slot may be wider than a register. Each instruction is then repeated for each *part* of it.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.lanes.backends.cpu.x86.registers import Operation, PlainStore, Template, Value
from jaxfit.lanes.ir.code import Address, Compute, Instruction, Load, Write
from jaxfit.lanes.ir.graph import BOOL, COMPARISONS, FLOAT, INT, Node

_INT32 = np.dtype(np.int32)
_TYPES = frozenset(map(np.dtype, (bool, np.float64, np.int64, np.uint64, np.int32, np.uint32)))
_PLAIN_ARITHMETIC = frozenset({"add", "sub", "mul", "div", "fma", "neg", "abs", "sqrt"})
_MAX_LOOKUP_OPTIONS = 16  # each takes a comparison and a select
_ALL_BITS, _SIGN_BIT = 2**64 - 1, 2**63


class NotCovered(Exception):
    """The code has an operation or a type for which no instructions are listed here."""


def _binary(mnemonic: str, swapped: str = "") -> Template:
    return Template(mnemonic + " {2},{1},{0}", swapped=swapped and swapped + " {2},{1},{0}")


def _commutative(mnemonic: str) -> Template:
    return _binary(mnemonic, mnemonic)


_AND, _OR, _XOR = map(_commutative, ("vandpd", "vorpd", "vxorpd"))
_BITWISE = {"and": _AND, "or": _OR, "xor": _XOR}
_FOR_FLOATS = {
    "add": _commutative("vaddpd"),
    "sub": _binary("vsubpd"),
    "mul": _commutative("vmulpd"),
    "div": _binary("vdivpd"),
    "lt": _binary("vcmpltpd", "vcmpgtpd"),
    "le": _binary("vcmplepd", "vcmpgepd"),
    "eq": _commutative("vcmpeqpd"),
    "ne": _commutative("vcmpneqpd"),
    "sqrt": Template("vsqrtpd {1},{0}"),
    "rint": Template("vroundpd $8,{1},{0}"),
    "floor": Template("vroundpd $9,{1},{0}"),
    "ceil": Template("vroundpd $10,{1},{0}"),
}
# By the integers' size in bytes. A flag is compared as an integer of 8.
_FOR_INTEGERS = {
    size: {
        **_BITWISE,
        "add": _commutative(f"vpadd{letter}"),
        "sub": _binary(f"vpsub{letter}"),
        "shl": _binary(f"vpsllv{letter}"),
        "lshr": _binary(f"vpsrlv{letter}"),
        "eq": _commutative(f"vpcmpeq{letter}"),
    }
    for size, letter in ((4, "d"), (8, "q"))
}
_FOR_INTEGERS[4] |= {"mul": _commutative("vpmulld"), "ashr": _binary("vpsravd")}
_GREATER = {4: _binary("vpcmpgtd"), 8: _binary("vpcmpgtq")}
# By whether the addend is negated, and whether the product is.
_FUSED = {
    (False, False): Template("vfmadd", is_fused=True),
    (True, False): Template("vfmsub", is_fused=True),
    (False, True): Template("vfnmadd", is_fused=True),
    (True, True): Template("vfnmsub", is_fused=True),
}
_SELECT = Template("vblendvpd {1},{3},{2},{0}")  # of a flag, the value if it is false, and the value if true
_MAXIMUM, _MINIMUM = _binary("vmaxpd"), _binary("vminpd")  # either gives its second source if one is NaN
_LOW_TWICE, _HIGH_TWICE = Template("vpshufd $0xa0,{1},{0}"), Template("vpshufd $0xf5,{1},{0}")
_PERMUTE = _binary("vpermd")
# These read a register's lower half. `_LOWER` marks such an operand, until `with_lower_halves` renames it.
_LOWER = "lower"
_INT32_TO_FLOAT = Template(f"vcvtdq2pd {_LOWER}{{1}},{{0}}", reads_memory=False)
_INT32_TO_INT64 = Template(f"vpmovsxdq {_LOWER}{{1}},{{0}}", reads_memory=False)
# The product moves each of the four signs into a byte of its own.
_FLAGS_TO_BYTES = "vmovmskpd {1},%eax\nimul $0x204081,%eax,%eax\nand $0x1010101,%eax\nmov %eax,"


def with_lower_halves(text: str) -> str:
    """Name the lower halves of registers, in the text of instructions that have been given registers."""
    return text.replace(f"{_LOWER}%ymm", "%xmm")


class Selector:
    """Turns the instructions of one block or loop into operations on values that have no registers yet.

    Args:
        lanes: The number of lanes in a register: 4 for AVX2, and 8 for AVX-512.
        parts: The number of registers that a slot fills.
        operand: Returns the operand for an address, and a further number of bytes.
        constant: Returns the operand for a register's worth of these 64-bit words, repeated as needed.
        masks: For each part, the operand that flags the lanes which make the move.

    Attributes:
        operations: What has been selected.
        is_masked: Whether any of it reads the `masks`.
    """

    def __init__(
        self,
        lanes: int,
        parts: int,
        operand: Callable[[Address, int], str],
        constant: Callable[..., str],
        masks: Sequence[str],
    ) -> None:
        self.operations: list[Operation] = []
        self.is_masked = False
        self._lanes, self._parts, self._operand, self._constant = lanes, range(parts), operand, constant
        self._masks = [Value(mask, is_invariant=True) for mask in masks]
        self._constants: dict[tuple[int, ...], Value] = {}
        self._contents: dict[Address, list[Value]] = {}  # of the slots that have been read or written
        self._negated: dict[Value, Value] = {}  # for the result of a negation, its argument
        self._ordered: dict[Value, tuple[Value, ...]] = {}  # for the flag of `a < b` in floats, a and b

    def select(self, instructions: Sequence[Instruction]) -> None:
        """Add the operations for the instructions, or raise `NotCovered`."""
        values: dict[Any, list[Value]] = {}  # by operand, for each part

        def literal(node: Any) -> list[Value]:
            values[node] = [self._number(node.detail)] * len(self._parts)
            return values[node]

        for instruction in instructions:
            if isinstance(instruction, Load):
                values[instruction.value] = self._read(instruction.address, instruction.dtype)
            elif isinstance(instruction, Compute):
                args = [values.get(operand) or literal(operand) for operand in instruction.operands]
                values[instruction.value] = list(map(self._rule(instruction.node), *args))
            else:
                self._write(instruction, values.get(instruction.operand) or literal(instruction.operand))

    def _emit(self, template: Template, *sources: Value) -> Value:
        result = Value()
        self.operations.append((template, result, sources))
        return result

    def _words(self, *words: int) -> Value:
        if words not in self._constants:
            self._constants[words] = Value(self._constant(*words), is_invariant=True)
        return self._constants[words]

    def _number(self, value: Any) -> Value:
        """Return a NumPy scalar as a constant."""
        self._require_type(value.dtype)
        if value.dtype == BOOL:
            return self._words(_ALL_BITS if value else 0)
        return self._words(int.from_bytes(value.tobytes() * (8 // value.dtype.itemsize), "little"))

    def _require_type(self, dtype: np.dtype) -> None:
        if dtype is not FLOAT and (dtype not in _TYPES or self._lanes != 4):
            raise NotCovered

    def _operands(self, address: Address, dtype: np.dtype) -> list[str]:
        self._require_type(dtype)
        return [self._operand(address, part * self._lanes * dtype.itemsize) for part in self._parts]

    def _read(self, address: Address, dtype: np.dtype) -> list[Value]:
        """Return the parts of a slot. Those with 64 bits in a lane are loaded only where they are used."""
        values = self._contents.get(address)
        if values is None:
            operands = self._operands(address, dtype)
            if dtype.itemsize == 8:
                values = [Value(operand, not address.offsets) for operand in operands]
            elif dtype == BOOL:
                widened = [self._emit(Template(f"vpmovzxbq {operand},{{0}}")) for operand in operands]
                values = [self._emit(_GREATER[8], value, self._words(0)) for value in widened]
            else:
                widened = [self._emit(Template(f"vpmovzxdq {operand},{{0}}")) for operand in operands]
                values = [self._emit(_LOW_TWICE, value) for value in widened]
            self._contents[address] = values
        return values

    def _write(self, write: Write, values: list[Value]) -> None:
        address, dtype = write.address, write.dtype
        if write.masked:
            self._require_type(BOOL)
            self.is_masked = True
            old_values = self._read(address, dtype)
            values = list(map(functools.partial(self._emit, _SELECT), self._masks, old_values, values))
        overwritten = self._contents.get(address)
        for part, (value, operand) in enumerate(zip(values, self._operands(address, dtype), strict=True)):
            if dtype.itemsize == 8:
                store = PlainStore(operand, overwritten[part] if overwritten else None)
                self.operations.append((store, None, (value,)))
            elif dtype == BOOL:
                self.operations.append(
                    (Template(_FLAGS_TO_BYTES + operand, reads_memory=False), None, (value,))
                )
            else:
                template = Template(f"vmovdqu {_LOWER}{{1}},{operand}", reads_memory=False)
                self.operations.append((template, None, (self._packed(value),)))
        self._contents[address] = values

    def _packed(self, value: Value) -> Value:
        """Move the four integers of 32 bits into the register's lower half."""
        return self._emit(_PERMUTE, self._words(2 << 32, 6 << 32 | 4), value)

    def _rule(self, node: Node) -> Callable[..., Value]:
        """Return the function that computes one part of the node, from those of its arguments."""
        op, dtype = node.op, node.args[-1].dtype  # the type of the operands, and not of a condition or result
        self._require_type(node.dtype)
        if self._lanes != 4 and op not in _PLAIN_ARITHMETIC:
            raise NotCovered
        if op == "fma":
            return functools.partial(self._fused, *node.detail)
        if op == "select":
            return self._choice
        if op == "convert":
            return functools.partial(self._converted, dtype, node.dtype)
        if op == "bitcast" and dtype.itemsize == node.dtype.itemsize:
            return lambda value: value
        if op == "lookup" and len(node.detail) <= _MAX_LOOKUP_OPTIONS:
            return functools.partial(self._looked_up, node.detail)
        if dtype.kind == "f":
            return functools.partial(self._of_floats, op)
        return functools.partial(self._of_integers, op, dtype)

    def _fused(self, negates_addend: bool, negates_product: bool, addend: Value, x: Value, y: Value) -> Value:
        if negated := self._negated:
            negates_addend ^= addend in negated
            negates_product ^= (x in negated) ^ (y in negated)
            addend, x, y = negated.get(addend, addend), negated.get(x, x), negated.get(y, y)
        return self._emit(_FUSED[negates_addend, negates_product], addend, x, y)

    def _choice(self, flag: Value, if_true: Value, if_false: Value) -> Value:
        ordered = self._ordered.get(flag)
        if ordered == (if_false, if_true):
            return self._emit(_MAXIMUM, if_true, if_false)
        if ordered == (if_true, if_false):
            return self._emit(_MINIMUM, if_true, if_false)
        return self._emit(_SELECT, flag, if_false, if_true)

    def _looked_up(self, options: Sequence[Node], index: Value) -> Value:
        chosen = self._number(options[0].detail)
        for position, option in enumerate(options[1:], 1):
            is_here = self._emit(_FOR_INTEGERS[8]["eq"], index, self._words(position))
            chosen = self._emit(_SELECT, is_here, chosen, self._number(option.detail))
        return chosen

    def _of_floats(self, op: str, *args: Value) -> Value:
        if op in ("add", "sub") and args[1] in self._negated:
            op, args = "sub" if op == "add" else "add", (args[0], self._negated[args[1]])
        elif op == "add" and args[0] in self._negated:
            op, args = "sub", (args[1], self._negated[args[0]])
        elif op == "neg":
            result = self._emit(_XOR, *args, self._words(_SIGN_BIT))
            self._negated[result] = args[0]
            return result
        elif op == "abs":
            return self._emit(_AND, *args, self._words(_SIGN_BIT - 1))
        elif op == "rsqrt":
            return self._of_floats("div", self._number(FLOAT.type(1)), self._of_floats("sqrt", *args))
        result = self._emit(_template(_FOR_FLOATS, op), *args)
        if op == "lt":
            self._ordered[result] = args
        return result

    def _of_integers(self, op: str, dtype: np.dtype, *args: Value) -> Value:
        size = 4 if dtype.itemsize == 4 else 8
        templates = _FOR_INTEGERS[size]
        if dtype == BOOL and op not in (*_BITWISE, *COMPARISONS, "not"):
            raise NotCovered
        match op:
            case "not":
                return self._emit(_XOR, *args, self._words(_ALL_BITS))
            case "neg":
                return self._emit(templates["sub"], self._words(0), *args)
            case "ne":
                return self._of_integers("not", BOOL, self._emit(templates["eq"], *args))
            case "le":
                return self._of_integers("not", BOOL, self._of_integers("lt", dtype, *args[::-1]))
            case "lt":
                if dtype.kind != "i":  # the instruction compares signed numbers
                    sign = self._number(np.dtype(f"u{size}").type(2 ** (8 * size - 1)))
                    args = tuple(self._emit(_XOR, arg, sign) for arg in args)
                return self._emit(_GREATER[size], *args[::-1])
            case "ashr" if size == 8:  # subtracting the shifted sign bit extends it
                shifted = self._emit(templates["lshr"], *args)
                sign = self._emit(templates["lshr"], self._words(_SIGN_BIT), args[1])
                return self._emit(templates["sub"], self._emit(_XOR, shifted, sign), sign)
        return self._emit(_template(templates, op), *args)

    def _converted(self, old: np.dtype, new: np.dtype, value: Value) -> Value:
        if old == BOOL:
            return self._emit(_AND, value, self._number(new.type(1)))
        if old.kind != "f" and new.kind != "f":
            if old.itemsize == new.itemsize:
                return value
            if new.itemsize == 4:
                return self._emit(_LOW_TWICE, value)
            if old == _INT32:
                return self._emit(_INT32_TO_INT64, self._packed(value))
            return self._emit(_AND, value, self._words(2**32 - 1))
        if old == _INT32:
            return self._emit(_INT32_TO_FLOAT, self._packed(value))
        if old == INT:  # both halves become floats exactly, so only their sum is rounded
            high = self._converted(_INT32, FLOAT, self._emit(_HIGH_TWICE, value))
            offset = self._number(FLOAT.type(2**52))
            low = self._emit(_OR, self._emit(_AND, value, self._words(2**32 - 1)), offset)
            low = self._of_floats("sub", low, offset)
            return self._fused(False, False, low, high, self._number(FLOAT.type(2**32)))
        raise NotCovered


def _template(templates: Mapping[str, Template], op: str) -> Template:
    if op not in templates:
        raise NotCovered
    return templates[op]
