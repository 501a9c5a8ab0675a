"""Prints instructions in LLVM's language, for scalars. The CPU's back end extends this to vectors.

Values, types and pointers are all strings of LLVM text here, such as "%v12" or "<8 x double>".
"""

import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit.lanes.ir.code import Address, Compute, Instruction, Load, Operand, Write
from jaxfit.lanes.ir.graph import BOOL, COMPARISONS, INT, Node

BYTE = np.dtype(np.uint8)  # how a flag is stored in memory
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "rint": "roundeven"}
_FLOAT_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def literal(value: Any) -> str:
    """Print a NumPy scalar exactly. LLVM takes a float as the bits of a double, and integers as signed."""
    if value.dtype.kind == "f":
        return "0x" + struct.pack(">d", value).hex()
    return str(int(value) if value.dtype.kind == "b" else value.view(f"i{value.dtype.itemsize}"))


class InstructionPrinter(ABC):
    """Prints what is the same on all devices. A method that returns a string returns the value it defined.

    Attributes:
        lines: The body of the function that is being printed.
        definitions: The functions that have been printed.
        globals: The declarations and constant tables to which the lines refer, each under a key.
    """

    table_space = ""  # the address space of constant tables

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.globals: dict[Any, str] = {}
        self.definitions: list[str] = []
        self._name_count = 0

    def type(self, dtype: np.dtype) -> str:
        """Return the type of a value with this dtype."""
        return scalar_type(dtype)

    def constant(self, value: Any) -> str:
        """Return a NumPy scalar as a value."""
        return literal(value)

    def suffix(self, dtype: np.dtype) -> str:
        """Return the type as it appears in the names of LLVM's intrinsics."""
        return f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    @abstractmethod
    def load(self, address: Address, dtype: np.dtype) -> str:
        """Load from a slot. For a flag, use `read`."""

    @abstractmethod
    def store(self, value: str, address: Address, dtype: np.dtype, masked: bool) -> None:
        """Store to a slot. If `masked`, lanes that do not make the move keep their old value."""

    @abstractmethod
    def _call_library(self, node: Node, llvm_type: str, *args: str) -> str:
        """Call the C library's function that the node names."""

    @abstractmethod
    def _table_entry(self, table: str, dtype: np.dtype, index: str) -> str:
        """Load an entry of a constant table."""

    def fresh_name(self, prefix: str) -> str:
        self._name_count += 1
        return f"{prefix}{self._name_count}"

    def emit(self, instruction: str) -> str:
        """Append an instruction that defines a value."""
        self._name_count += 1
        name = f"%v{self._name_count}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def call(self, name: str, result_type: str, *args: tuple[str, str]) -> str:
        """Declare an external function and call it. Each argument is a type and a value."""
        if name not in self.globals:
            self.globals[name] = f"declare {result_type} @{name}({', '.join(typed[0] for typed in args)})"
        return self.emit(f"call {result_type} @{name}({', '.join(map(' '.join, args))})")

    def table(self, values: np.ndarray) -> str:
        """Return the name of a constant table with these values."""
        key, element = (values.dtype, values.tobytes()), scalar_type(values.dtype)
        if key not in self.globals:
            literals = values.tolist() if values.dtype.kind == "i" else map(literal, values)
            entries = ", ".join(f"{element} {text}" for text in literals)
            table_type = f"{self.table_space} constant [{len(values)} x {element}]"
            self.globals[key] = f"@table{len(self.globals)} = private {table_type} [{entries}]"
        return self.globals[key].split(maxsplit=1)[0]

    def print_all(self, instructions: Sequence[Instruction], names: dict[int, str]) -> None:
        """Print instructions. `names` has the name of each value by its number, and gains the new ones."""

        def name_of(operand: Operand) -> str:
            return names[operand] if isinstance(operand, int) else self.constant(operand.detail)

        for instruction in instructions:
            if isinstance(instruction, Compute):
                args = [name_of(operand) for operand in instruction.operands]
                names[instruction.value] = self._compute(instruction.node, args)
            elif isinstance(instruction, Load):
                names[instruction.value] = self.read(instruction.address, instruction.dtype)
            else:
                self._write(instruction, name_of(instruction.operand))

    def read(self, address: Address, dtype: np.dtype) -> str:
        """Load a value of any type, including a flag."""
        if dtype.kind != "b":
            return self.load(address, dtype)
        return self.emit(f"icmp ne {self.type(BYTE)} {self.load(address, BYTE)}, zeroinitializer")

    def _write(self, write: Write, value: str) -> None:
        dtype = write.dtype
        if dtype.kind == "b":
            dtype, value = BYTE, self.emit(f"zext {self.type(BOOL)} {value} to {self.type(BYTE)}")
        self.store(value, write.address, dtype, write.masked)

    def _compute(self, node: Node, args: list[str]) -> str:
        op, dtype = node.op, node.args[-1].dtype  # the type of the operands, and not of a condition or result
        llvm_type = self.type(dtype)
        match op:
            case "add" | "sub" | "mul" | "div" if dtype.kind == "f":
                return self.emit(f"f{op} {llvm_type} {args[0]}, {args[1]}")
            case "fma":
                return self._fma(node, *args)
            case "select":
                return self._select(llvm_type, *args)
            case "add" | "sub" | "mul" | "and" | "or" | "xor" | "shl" | "lshr" | "ashr":
                return self.emit(f"{op} {llvm_type} {args[0]}, {args[1]}")
            case _ if op in COMPARISONS:
                return self.emit(f"{_comparison(op, dtype)} {llvm_type} {args[0]}, {args[1]}")
            case _ if op in _INTRINSICS:
                return self._intrinsic(_INTRINSICS[op], dtype, *args)
            case "neg":
                return self._negate(dtype, *args)
            case "not":
                return self.emit(f"xor {llvm_type} {args[0]}, {self._all_bits(dtype)}")
            case "bitcast":
                return self.emit(f"bitcast {llvm_type} {args[0]} to {self.type(node.dtype)}")
            case "convert":
                return self._convert(dtype, node.dtype, *args)
            case "div" | "rem":
                return self._divide_integers(op, dtype, *args)
            case "lookup":
                return self._lookup(node, llvm_type, *args)
            case "rsqrt":
                return self._rsqrt(dtype, *args)
            case "library":
                return self._call_library(node, llvm_type, *args)
        raise NotImplementedError(op)

    def _intrinsic(self, name: str, dtype: np.dtype, *args: str) -> str:
        llvm_type = self.type(dtype)
        return self.call(f"llvm.{name}.{self.suffix(dtype)}", llvm_type, *[(llvm_type, arg) for arg in args])

    def _all_bits(self, dtype: np.dtype) -> str:
        return self.constant(~dtype.type(0))

    def _fma(self, node: Node, addend: str, x: str, y: str) -> str:
        negates_addend, negates_product = node.detail
        if negates_addend:
            addend = self._negate(node.dtype, addend)
        if negates_product:
            x = self._negate(node.dtype, x)
        # Unlike llvm.fma, this is still fast on a processor that has to multiply and add separately.
        return self._intrinsic("fmuladd", node.dtype, x, y, addend)

    def _negate(self, dtype: np.dtype, x: str) -> str:
        if dtype.kind == "f":
            return self.emit(f"fneg {self.type(dtype)} {x}")
        return self.emit(f"sub {self.type(dtype)} zeroinitializer, {x}")

    def _select(self, llvm_type: str, condition: str, if_true: str, if_false: str) -> str:
        options = f"{llvm_type} {if_true}, {llvm_type} {if_false}"
        return self.emit(f"select {self.type(BOOL)} {condition}, {options}")

    def _divide_integers(self, op: str, dtype: np.dtype, x: str, y: str) -> str:
        """Print "div" or "rem", with XLA's results for a divisor of 0.

        A processor traps on a divisor of 0, and on the least integer divided by -1, even in a lane that
        has no job. So those divisors are replaced by 1, and the result is corrected.
        """
        llvm_type, is_signed = self.type(dtype), dtype.kind == "i"
        one, minus_one = self.constant(dtype.type(1)), self._all_bits(dtype)
        is_zero = self.emit(f"icmp eq {llvm_type} {y}, zeroinitializer")
        dividend, divisor = x, self._select(llvm_type, is_zero, one, y)
        if is_signed:
            is_minus_one = self.emit(f"icmp eq {llvm_type} {y}, {minus_one}")
            divisor = self._select(llvm_type, is_minus_one, one, divisor)
            dividend = self._select(llvm_type, is_minus_one, self._negate(dtype, x), x)
        result = self.emit(f"{'s' if is_signed else 'u'}{op} {llvm_type} {dividend}, {divisor}")
        return self._select(llvm_type, is_zero, minus_one if op == "div" else x, result)

    def _convert(self, old: np.dtype, new: np.dtype, x: str) -> str:
        if old.kind == "f" and new.kind != "f":  # it saturates, as in XLA
            name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{self.suffix(new)}.{self.suffix(old)}"
            return self.call(name, self.type(new), (self.type(old), x))
        if new.kind == "f" and old.kind == "f":
            cast = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            cast = "sitofp" if old.kind == "i" else "uitofp"
        elif old.kind == "b" or new.itemsize > old.itemsize:
            cast = "sext" if old.kind == "i" else "zext"
        else:
            cast = "trunc" if new.itemsize < old.itemsize else "bitcast"
        return self.emit(f"{cast} {self.type(old)} {x} to {self.type(new)}")

    def _lookup(self, node: Node, index_type: str, index: str) -> str:
        table = self.table(np.array([option.detail for option in node.detail], node.dtype))
        # A lane without a job may hold any index, and must not read beyond the table.
        is_in_range = self.emit(f"icmp ult {index_type} {index}, {self.constant(INT.type(len(node.detail)))}")
        safe_index = self._select(index_type, is_in_range, index, "zeroinitializer")
        return self._table_entry(table, node.dtype, safe_index)

    def _rsqrt(self, dtype: np.dtype, x: str) -> str:
        root = self._intrinsic("sqrt", dtype, x)
        return self.emit(f"fdiv {self.type(dtype)} {self.constant(dtype.type(1))}, {root}")


def _comparison(op: str, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return f"fcmp {_FLOAT_PREDICATES[op]}"
    if op in ("eq", "ne"):
        return f"icmp {op}"
    return f"icmp {'s' if dtype.kind == 'i' else 'u'}{op}"
