"""Instructions on vectors with one element for each lane. A slot holds the lanes side by side."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfit.lanes.backends.instructions import Instructions, literal, scalar_suffix, scalar_type
from jaxfit.lanes.ir.code import Address
from jaxfit.lanes.ir.graph import BOOL, FLOAT, Node


class VectorInstructions(Instructions):
    """In a loop, `%turn` is the number of its turn. `%lanes` flags the lanes that make the move."""

    def __init__(self, width: int, estimates_roots: bool) -> None:
        super().__init__()
        self.width, self.slot_bytes = width, 8 * width
        self._estimates_roots = estimates_roots and width == 8  # one vector of AVX-512
        self._types: dict[np.dtype, str] = {}

    def type(self, dtype: np.dtype) -> str:
        if dtype not in self._types:
            self._types[dtype] = f"<{self.width} x {scalar_type(dtype)}>"
        return self._types[dtype]

    def constant(self, value: Any) -> str:
        return f"splat ({scalar_type(value.dtype)} {literal(value)})"

    def suffix(self, dtype: np.dtype) -> str:
        return f"v{self.width}{scalar_suffix(dtype)}"

    def pointer(self, address: Address) -> str:
        base = address.place.base
        if address.offsets:
            offset = self.emit(f"mul i64 %turn, {address.offsets[1] * self.slot_bytes}")
            base = self.emit(f"getelementptr i8, ptr {base}, i64 {offset}")
        return self.emit(f"getelementptr i8, ptr {base}, i64 {address.place.slot * self.slot_bytes}")

    def load(self, address: Address, dtype: np.dtype) -> str:
        return self.emit(f"load {self.type(dtype)}, ptr {self.pointer(address)}, align {self._alignment}")

    def store(self, value: str, address: Address, dtype: np.dtype, masked: bool) -> None:
        kind = self.type(dtype)
        if masked:
            old = self.load(address, dtype)
            value = self.emit(f"select {self.type(BOOL)} %lanes, {kind} {value}, {kind} {old}")
        pointer = self.pointer(address)
        self.lines.append(f"store {kind} {value}, ptr {pointer}, align {self._alignment}")

    @property
    def _alignment(self) -> int:
        return min(self.slot_bytes, 64)

    def _by_lane(self, dtype: np.dtype, compute: Callable[[int], str]) -> str:
        vector = "zeroinitializer"
        for lane in range(self.width):
            element = f"{scalar_type(dtype)} {compute(lane)}"
            vector = self.emit(f"insertelement {self.type(dtype)} {vector}, {element}, i32 {lane}")
        return vector

    def _library(self, node: Node, kind: str, *args: str) -> str:
        def call(lane: int) -> str:
            scalars = [("double", self.emit(f"extractelement {kind} {arg}, i32 {lane}")) for arg in args]
            return self.call(node.detail, "double", *scalars)

        return self._by_lane(FLOAT, call)

    def _entry(self, table: str, dtype: np.dtype, index: str) -> str:
        element = scalar_type(dtype)

        def load(lane: int) -> str:
            position = self.emit(f"extractelement <{self.width} x i64> {index}, i32 {lane}")
            pointer = self.emit(f"getelementptr {element}, ptr {table}, i64 {position}")
            return self.emit(f"load {element}, ptr {pointer}")

        return self._by_lane(dtype, load)

    def _rsqrt(self, node: Node, kind: str, x: str) -> str:
        def number(value: float) -> str:
            return self.constant(node.dtype.type(value))

        def times(a: str, b: str) -> str:
            return self.emit(f"fmul {kind} {a}, {b}")

        def times_plus(a: str, b: str, c: str) -> str:
            return self._intrinsic("fmuladd", FLOAT, a, b, c)

        if not (self._estimates_roots and node.dtype == FLOAT):
            return super()._rsqrt(node, kind, x)
        # AVX-512 gives 14 bits at once. With e = 1 - x r², the root is r (1 - e)^(-1/2), a short series.
        loose = self.call("llvm.x86.avx512.rsqrt14.pd.512", kind, (kind, x), (kind, x), ("i8", "-1"))
        e = times_plus(self._neg(node, kind, times(x, loose)), loose, number(1))
        series = times_plus(times_plus(number(5 / 16), e, number(3 / 8)), e, number(1 / 2))
        fine = times_plus(times(loose, e), series, loose)
        return self._select(node, kind, self.emit(f"fcmp ord {kind} {e}, {e}"), fine, loose)
