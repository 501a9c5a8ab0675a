"""Instructions on vectors with one element for each lane. A slot holds the lanes' values side by side."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfit.lanes.backends.functions import FunctionPrinter
from jaxfit.lanes.backends.instructions import literal, scalar_type
from jaxfit.lanes.ir.code import Address
from jaxfit.lanes.ir.graph import FLOAT, Node


class VectorPrinter(FunctionPrinter):
    """Prints for vectors of `width` lanes.

    The enclosing function must define `%lanes`, which flags the lanes that make the move, and in a loop
    `%turn`, the number of the iteration.
    """

    def __init__(self, width: int, has_avx512: bool) -> None:
        super().__init__()
        self.width, self.slot_bytes = width, 8 * width
        self._alignment = min(self.slot_bytes, 64)
        self._is_one_avx512_vector = has_avx512 and width == 8
        self._types: dict[np.dtype, str] = {}

    def type(self, dtype: np.dtype) -> str:
        if dtype not in self._types:
            self._types[dtype] = f"<{self.width} x {scalar_type(dtype)}>"
        return self._types[dtype]

    def constant(self, value: Any) -> str:
        return f"splat ({scalar_type(value.dtype)} {literal(value)})"

    def suffix(self, dtype: np.dtype) -> str:
        return f"v{self.width}{super().suffix(dtype)}"

    def pointer(self, address: Address) -> str:
        """Compute a pointer to a slot. The offsets of a rolled loop are always evenly spaced."""
        base = address.location.base
        if address.offsets:
            offset = self.emit(f"mul i64 %turn, {address.offsets[1] * self.slot_bytes}")
            base = self.emit(f"getelementptr i8, ptr {base}, i64 {offset}")
        return self.emit(f"getelementptr i8, ptr {base}, i64 {address.location.slot * self.slot_bytes}")

    def load(self, address: Address, dtype: np.dtype) -> str:
        return self.emit(f"load {self.type(dtype)}, ptr {self.pointer(address)}, align {self._alignment}")

    def store(self, value: str, address: Address, dtype: np.dtype, masked: bool) -> None:
        if masked:
            value = self._select(self.type(dtype), "%lanes", value, self.load(address, dtype))
        pointer = self.pointer(address)
        self.lines.append(f"store {self.type(dtype)} {value}, ptr {pointer}, align {self._alignment}")

    def _lane_by_lane(self, dtype: np.dtype, compute: Callable[[int], str]) -> str:
        """Build a vector from the scalar that `compute` prints for each lane."""
        vector = "zeroinitializer"
        for lane in range(self.width):
            element = f"{scalar_type(dtype)} {compute(lane)}"
            vector = self.emit(f"insertelement {self.type(dtype)} {vector}, {element}, i32 {lane}")
        return vector

    def _call_library(self, node: Node, llvm_type: str, *args: str) -> str:
        def call(lane: int) -> str:
            scalars = [("double", self.emit(f"extractelement {llvm_type} {arg}, i32 {lane}")) for arg in args]
            return self.call(node.detail, "double", *scalars)

        return self._lane_by_lane(FLOAT, call)

    def _table_entry(self, table: str, dtype: np.dtype, index: str) -> str:
        element = scalar_type(dtype)

        def load(lane: int) -> str:
            position = self.emit(f"extractelement <{self.width} x i64> {index}, i32 {lane}")
            pointer = self.emit(f"getelementptr {element}, ptr {table}, i64 {position}")
            return self.emit(f"load {element}, ptr {pointer}")

        return self._lane_by_lane(dtype, load)

    def _rsqrt(self, dtype: np.dtype, x: str) -> str:
        if not (self._is_one_avx512_vector and dtype == FLOAT):
            return super()._rsqrt(dtype, x)
        vector = self.type(dtype)

        def number(value: float) -> str:
            return self.constant(dtype.type(value))

        def multiply(a: str, b: str) -> str:
            return self.emit(f"fmul {vector} {a}, {b}")

        def multiply_add(a: str, b: str, c: str) -> str:
            return self._intrinsic("fmuladd", FLOAT, a, b, c)

        # AVX-512 gives an estimate r with 14 bits. With e = 1 - x r², the result is r (1 - e)^(-1/2), for
        # which a short series will do.
        r = self.call("llvm.x86.avx512.rsqrt14.pd.512", vector, (vector, x), (vector, x), ("i8", "-1"))
        e = multiply_add(self._negate(dtype, multiply(x, r)), r, number(1))
        series = multiply_add(multiply_add(number(5 / 16), e, number(3 / 8)), e, number(1 / 2))
        refined = multiply_add(multiply(r, e), series, r)
        # For an x of 0 or infinity, e is NaN, and the estimate is already right.
        return self._select(vector, self.emit(f"fcmp ord {vector} {e}, {e}"), refined, r)
