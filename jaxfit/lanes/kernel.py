"""A plan as one LLVM module: its moves as vector code, and the loop that offers them to the lanes.

The kernel's arguments are the flags of the active jobs, the inputs and the tables. It returns the
results, the records and a workspace for each thread.
"""

import math
import os
from typing import Any, NamedTuple

import numpy as np

from jaxfit.lanes import driver
from jaxfit.lanes.codegen import Module
from jaxfit.lanes.graph import Graph, Level, Node, node_array
from jaxfit.lanes.memory import WORKSPACE, Memory, Place, Store
from jaxfit.lanes.program import Fetch, Plan, Row, Traced, TracedMove
from jaxfit.lanes.scalarise import Scalariser

_NODES_BEFORE_THREADS = 100_000  # about as many operations as starting a thread costs


class Source(NamedTuple):
    text: str
    workspace_bytes: int


class _Array(NamedTuple):
    """One of the kernel's buffers, as `driver.copy` needs it."""

    pointer: str
    rows: str
    per_job: str
    owners: str = WORKSPACE


def write_kernel(plan: Plan, width: int, estimates_roots: bool, minor_version: int) -> Source:
    writer = _Writer(plan, width, estimates_roots)
    body = writer.write()
    size = writer.memory.slots * writer.module.slot_bytes
    rounds = max(_NODES_BEFORE_THREADS // len(writer.memory.graph.nodes), 1)
    work = driver.work(body, len(plan.results) + len(plan.records), size, rounds, threads=os.name == "posix")
    lanes = ", ".join(f"i64 {lane}" for lane in range(width))
    parts = [
        driver.entry(minor_version),
        f"@lanes = private constant [{width} x i64] [{lanes}]",
        driver.take_jobs(),
        *(driver.copy(width, *kind) for kind in sorted(writer.copies)),
        *writer.module.globals.values(),
        *writer.module.texts,
        work,
        'attributes #0 = { nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }',
    ]
    return Source("\n".join(parts), size + driver.ALIGNMENT)


class _Writer:
    def __init__(self, plan: Plan, width: int, estimates_roots: bool) -> None:
        self.plan, self.width = plan, width
        self.memory = Memory(Graph())
        self.module = Module(self.memory, width, estimates_roots)
        self.scalariser = Scalariser(self.memory, compact=plan.compact)
        self.memory.allocate(driver.HEAD_SLOTS)
        self.first_row = self.memory.allocate()  # it stays zero
        self.lines: list[str] = []
        self.names = 0
        self.copies: set[tuple[int, bool]] = set()
        self.places: dict[str, Place] = {}
        self.values: dict[str, np.ndarray] = {}
        for shapes, level in ((plan.inputs, Level.JOB), (plan.fields, Level.ALWAYS)):
            for name, like in shapes.items():
                self.places[name] = self.memory.allocate(math.prod(like.shape))
                self.values[name] = self.memory.loads(self.places[name], like, level)
        self.lasting_slots = self.memory.slots

    def write(self) -> str:
        plan, emit = self.plan, self._emit
        arrays = self.arrays = self._buffers()
        busy_at = self._address(Place(WORKSPACE, 1))
        self.lines += ["br label %refill", "refill:"]
        old = emit(f"load i64, ptr {busy_at}")
        free = emit(f"xor i64 {old}, {2**self.width - 1}")
        fresh = emit(
            f"call i64 @take_jobs(ptr {WORKSPACE}, ptr %shared, ptr %active, i64 %count, i64 {free})"
        )
        busy = emit(f"or i64 {old}, {fresh}")
        self.lines.append(f"store i64 {busy}, ptr {busy_at}")
        self._branch(fresh, "begin", "begun")
        for name, like in plan.inputs.items():
            self._copy(self.places[name], like, arrays[name], self.first_row, fresh, inward=True)
        preparation = len(self.lines)
        self._change(plan.begin, fresh)
        self.lines += ["br label %begun", "begun:"]
        self._branch(busy, "round", "exit")
        for number, move in enumerate(plan.moves):
            self._offer(move, busy, f"move{number}")
        done = self._guard(plan.done, busy)
        self._branch(done, "hand_in", "next_round")
        for name in plan.results:
            self._copy(self.places[name], plan.fields[name], arrays[name], self.first_row, done, inward=False)
        self.lines += [f"store i64 {emit(f'xor i64 {busy}, {done}')}, ptr {busy_at}", "br label %next_round"]
        self.lines.insert(preparation, f"call void {self.module.preparation()}(ptr {WORKSPACE}, i64 0)")
        return "\n".join(self.lines)

    def _buffers(self) -> dict[str, _Array]:
        plan, arrays = self.plan, {}
        sides = (
            ("%arguments", [*plan.inputs, *plan.tables], 1),
            ("%returns", [*plan.outputs, *plan.private], 0),
        )
        for side, names, first in sides:
            for position, name in enumerate(names, first):
                pointer = self._emit(f"call ptr @data(ptr {side}, i64 {position})")
                arrays[name] = _Array(pointer, "1", "1")
                if name in plan.private:
                    arrays[name] = self._private(name, pointer, position)
                elif name in plan.tables or name in plan.records:
                    axis = int(name in plan.records)
                    rows = self._emit(f"call i64 @length(ptr {side}, i64 {position}, i64 {axis})")
                    arrays[name] = _Array(pointer, rows, rows if axis else "0")
        return arrays

    def _private(self, name: str, pointer: str, position: int) -> _Array:
        """This thread's part of a buffer [thread, lane, row, ...]."""
        like = self.plan.records[name]
        rows = self._emit(f"call i64 @length(ptr %returns, i64 {position}, i64 2)")
        row_of_all_lanes = f"[{self.width * math.prod(like.shape) * like.dtype.itemsize} x i8]"
        first = self._emit(
            f"getelementptr {row_of_all_lanes}, ptr {pointer}, i64 {self._emit(f'mul i64 {rows}, %number')}"
        )
        return _Array(first, rows, rows, "@lanes")

    def _emit(self, instruction: str) -> str:
        self.names += 1
        self.lines.append(f"%v{self.names} = {instruction}")
        return f"%v{self.names}"

    def _address(self, place: Place) -> str:
        return self._emit(f"getelementptr i8, ptr {WORKSPACE}, i64 {place.slot * self.module.slot_bytes}")

    def _branch(self, mask: str, if_any: str, if_none: str) -> None:
        """Goes on in the block `if_any`."""
        test = self._emit(f"icmp ne i64 {mask}, 0")
        self.lines += [f"br i1 {test}, label %{if_any}, label %{if_none}", f"{if_any}:"]

    def _offer(self, move: TracedMove, busy: str, label: str) -> None:
        if move.when is None:
            return self._change(move.do, busy)
        self.lines += [f"br label %{label}", f"{label}:"]
        mask = self._guard(move.when, busy)
        self._branch(mask, f"{label}_made", f"{label}_over")
        self._change(move.do, mask)
        self.lines += [f"br label %{label}{'' if move.repeats else '_over'}", f"{label}_over:"]

    def _guard(self, guard: Traced, busy: str) -> str:
        stores: list[Store] = []
        place = self._in_memory(guard.apply(self.scalariser.evaluate, self.values), stores, lasting=True)
        self._run(stores, "0")
        flags = self._emit(f"load <{self.width} x i8>, ptr {self._address(place)}")
        holds = self._emit(f"icmp ne <{self.width} x i8> {flags}, zeroinitializer")
        bits = self._emit(f"bitcast <{self.width} x i1> {holds} to i{self.width}")
        return self._emit(f"and i64 {self._emit(f'zext i{self.width} {bits} to i64')}, {busy}")

    def _change(self, function: Traced, mask: str) -> None:
        plan, stores, masked, copies = self.plan, list[Store](), list[Store](), []
        for name, new in function.apply(self.scalariser.evaluate, self.values).items():
            if isinstance(new, Row):
                place, row = self._in_memory(new.value, stores), self._in_memory(new.row, stores)
                copies.append((place, plan.records[name], self.arrays[name], row, mask, False))
            elif isinstance(new, Fetch):
                row = self._in_memory(new.row, stores)
                copies.append((self.places[name], plan.fields[name], self.arrays[new.table], row, mask, True))
            elif name in plan.fields:
                pairs = zip(self.values[name].flat, new.flat, strict=True)
                masked += [Store(old.detail, node, masked=True) for old, node in pairs if node is not old]
            else:
                self.values[name] = self._note(new, stores)
        self._run(stores + masked, mask)
        for copy in copies:
            self._copy(*copy)

    def _note(self, array: np.ndarray, stores: list[Store]) -> np.ndarray:
        """What holds for the whole job needs no place, so a note keeps its zeros."""
        varying = [node for node in array.flat if node.level == Level.ALWAYS]
        first = self._in_memory(node_array(varying, (len(varying),)), stores)
        places = (first.shifted(index) for index in range(len(varying)))

        def noted(node: Node) -> Node:
            return self.memory.load(next(places), node.dtype) if node.level == Level.ALWAYS else node

        return node_array([noted(node) for node in array.flat], array.shape)

    def _in_memory(self, array: np.ndarray, stores: list[Store], lasting: bool = False) -> Place:
        """Where `array` lies after `stores`. Unless `lasting`, not in a field, which the move may change."""
        nodes = list(array.flat)
        place = self.module.place_of_all(nodes)
        if place is not None and (lasting or place.slot >= self.lasting_slots):
            if nodes[0].op == "result":
                stores.append(Store(place, nodes[0]))  # stores nothing, but has the call made
            return place
        place = self.memory.allocate(len(nodes))
        stores += [Store(place.shifted(index), node) for index, node in enumerate(nodes)]
        return place

    def _run(self, stores: list[Store], mask: str) -> None:
        if stores:
            self.lines.append(f"call void {self.module.move(stores)}(ptr {WORKSPACE}, i64 {mask})")

    def _copy(self, place: Place, like: Any, array: _Array, row: Place, mask: str, inward: bool) -> None:
        size, bits = math.prod(like.shape), 8 * like.dtype.itemsize
        if size:
            self.copies.add((bits, inward))
            self.lines.append(
                f"call void @copy_{'in' if inward else 'out'}{bits}(ptr {array.owners}, "
                f"ptr {self._address(place)}, "
                f"ptr {array.pointer}, i64 {size}, ptr {self._address(row)}, i64 {array.rows}, "
                f"i64 {array.per_job}, i64 {mask})"
            )
