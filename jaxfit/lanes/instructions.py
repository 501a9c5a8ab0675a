"""The LLVM instructions for each operation of the graph, on vectors with one element for each lane."""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfit.lanes.graph import COMPARISONS, FLOAT, INT, Node

_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "rint": "roundeven"}
_FLOAT_TESTS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def literal(value: Any) -> str:
    if value.dtype.kind == "f":
        return "0x" + struct.pack(">d", value).hex()
    return str(int(value) if value.dtype.kind == "b" else value.view(f"i{value.dtype.itemsize}"))


class Instructions:
    """`emit` appends an instruction and returns its result's name. `globals` gathers what those refer to."""

    def __init__(self, width: int, estimates_roots: bool, emit: Callable[[str], str]) -> None:
        self.width, self.emit = width, emit
        self._estimates_roots = estimates_roots and width == 8  # one vector of AVX-512
        self.globals: dict[Any, str] = {}
        self._types: dict[np.dtype, str] = {}

    def type(self, dtype: np.dtype) -> str:
        if dtype not in self._types:
            self._types[dtype] = f"<{self.width} x {scalar_type(dtype)}>"
        return self._types[dtype]

    def constant(self, value: Any) -> str:
        return f"splat ({scalar_type(value.dtype)} {literal(value)})"

    def compute(self, node: Node, args: list[str]) -> str:
        op, dtype = node.op, node.args[-1].dtype
        kind = self.type(dtype)
        if op in ("add", "sub", "mul", "div") and dtype.kind == "f":
            return self.emit(f"f{op} contract {kind} {args[0]}, {args[1]}")
        if op in ("add", "sub", "mul", "and", "or", "xor", "shl", "lshr", "ashr"):
            return self.emit(f"{op} {kind} {args[0]}, {args[1]}")
        if op in COMPARISONS:
            sign = "" if op in ("eq", "ne") else "s" if dtype.kind == "i" else "u"
            test = f"fcmp {_FLOAT_TESTS[op]}" if dtype.kind == "f" else f"icmp {sign}{op}"
            return self.emit(f"{test} {kind} {args[0]}, {args[1]}")
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], dtype, args[0])
        return getattr(self, f"_{op}")(node, kind, *args)

    def _call(self, name: str, result: str, *args: tuple[str, str]) -> str:
        self.globals[name] = f"declare {result} @{name}({', '.join(kind for kind, _ in args)})"
        return self.emit(f"call {result} @{name}({', '.join(f'{kind} {value}' for kind, value in args)})")

    def _suffix(self, dtype: np.dtype) -> str:
        return f"v{self.width}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def _intrinsic(self, name: str, dtype: np.dtype, x: str) -> str:
        return self._call(f"llvm.{name}.{self._suffix(dtype)}", self.type(dtype), (self.type(dtype), x))

    def _neg(self, node: Node, kind: str, x: str) -> str:
        return self.emit(f"fneg {kind} {x}" if node.dtype.kind == "f" else f"sub {kind} zeroinitializer, {x}")

    def _not(self, node: Node, kind: str, x: str) -> str:
        return self.emit(f"xor {kind} {x}, splat ({scalar_type(node.dtype)} -1)")

    def _select(self, node: Node, kind: str, condition: str, yes: str, no: str) -> str:
        return self.emit(f"select <{self.width} x i1> {condition}, {kind} {yes}, {kind} {no}")

    def _bitcast(self, node: Node, kind: str, x: str) -> str:
        return self.emit(f"bitcast {kind} {x} to {self.type(node.dtype)}")

    def _div(self, node: Node, kind: str, x: str, y: str) -> str:
        """Of whole numbers. A processor traps on 0 and, with the least integer, on -1, even in idle lanes."""
        signed, one = node.dtype.kind == "i", self.constant(node.dtype.type(1))
        minus_one = f"splat ({scalar_type(node.dtype)} -1)"
        zero = self.emit(f"icmp eq {kind} {y}, zeroinitializer")
        divisor = self._select(node, kind, zero, one, y)
        if signed:
            flips = self.emit(f"icmp eq {kind} {y}, {minus_one}")
            divisor = self._select(node, kind, flips, one, divisor)
            dividend = self._select(node, kind, flips, self._neg(node, kind, x), x)
        result = self.emit(f"{'s' if signed else 'u'}{node.op} {kind} {dividend if signed else x}, {divisor}")
        return self._select(node, kind, zero, minus_one if node.op == "div" else x, result)

    _rem = _div

    def _convert(self, node: Node, kind: str, x: str) -> str:
        old, new = node.args[0].dtype, node.dtype
        if old.kind == "f" and new.kind != "f":
            name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{self._suffix(new)}.{self._suffix(old)}"
            return self._call(name, self.type(new), (kind, x))
        if new.kind == "f" and old.kind == "f":
            cast = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            cast = "sitofp" if old.kind == "i" else "uitofp"
        elif old.kind == "b" or new.itemsize > old.itemsize:
            cast = "sext" if old.kind == "i" else "zext"
        else:
            cast = "trunc" if new.itemsize < old.itemsize else "bitcast"
        return self.emit(f"{cast} {kind} {x} to {self.type(new)}")

    def _by_lane(self, dtype: np.dtype, compute: Callable[[int], str]) -> str:
        vector = "zeroinitializer"
        for lane in range(self.width):
            element = f"{scalar_type(dtype)} {compute(lane)}"
            vector = self.emit(f"insertelement {self.type(dtype)} {vector}, {element}, i32 {lane}")
        return vector

    def _library(self, node: Node, kind: str, *args: str) -> str:
        def call(lane: int) -> str:
            scalars = [("double", self.emit(f"extractelement {kind} {arg}, i32 {lane}")) for arg in args]
            return self._call(node.detail, "double", *scalars)

        return self._by_lane(FLOAT, call)

    def _lookup(self, node: Node, kind: str, index: str) -> str:
        element, count = scalar_type(node.dtype), len(node.detail)
        if node.detail not in self.globals:
            entries = ", ".join(f"{element} {literal(option.detail)}" for option in node.detail)
            self.globals[node.detail] = (
                f"@table{len(self.globals)} = private constant [{count} x {element}] [{entries}]"
            )
        table = self.globals[node.detail].split()[0]
        within = self.emit(f"icmp ult {kind} {index}, {self.constant(INT.type(count))}")
        safe = self._select(node, kind, within, index, "zeroinitializer")

        def load(lane: int) -> str:
            position = self.emit(f"extractelement {kind} {safe}, i32 {lane}")
            return self.emit(
                f"load {element}, ptr {self.emit(f'getelementptr {element}, ptr {table}, i64 {position}')}"
            )

        return self._by_lane(node.dtype, load)

    def _rsqrt(self, node: Node, kind: str, x: str) -> str:
        def number(value: float) -> str:
            return self.constant(node.dtype.type(value))

        def float_op(op: str, a: str, b: str) -> str:
            return self.emit(f"f{op} contract {kind} {a}, {b}")

        if not (self._estimates_roots and node.dtype == FLOAT):
            return float_op("div", number(1), self._intrinsic("sqrt", node.dtype, x))
        # AVX-512 gives 14 bits at once. With e = 1 - x r², the root is r (1 - e)^(-1/2), a short series.
        rough = self._call("llvm.x86.avx512.rsqrt14.pd.512", kind, (kind, x), (kind, x), ("i8", "-1"))
        e = float_op("sub", number(1), float_op("mul", float_op("mul", x, rough), rough))
        series = number(5 / 16)
        for coefficient in (3 / 8, 1 / 2):
            series = float_op("add", float_op("mul", series, e), number(coefficient))
        fine = float_op("add", rough, float_op("mul", float_op("mul", rough, e), series))
        return self._select(node, kind, self.emit(f"fcmp ord {kind} {e}, {e}"), fine, rough)
