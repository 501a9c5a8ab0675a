"""Generates LLVM functions that compute nodes and store them.

LLVM's time grows faster than the length of a function, so long ones are cut into segments. A value that
a later segment needs is stored where it was computed. Whatever holds for a whole job is computed once,
when the job begins.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.lanes.graph import BOOL, Level, Node
from jaxfit.lanes.instructions import Instructions
from jaxfit.lanes.loops import Loop, LoopFinder
from jaxfit.lanes.memory import WORKSPACE, Memory, Place, Store
from jaxfit.lanes.scalarise import Routine

_SEGMENT = 400  # instructions
_RELOAD = 80  # a value that has lain unused for this many instructions is loaded anew, not kept in a register
_RESULTS = "%results"
_BYTE = np.dtype(np.uint8)


class Module:
    """The functions of one kernel."""

    def __init__(self, memory: Memory, width: int, estimates_roots: bool) -> None:
        self.memory, self.width, self.slot_bytes = memory, width, 8 * width
        self.estimates_roots = estimates_roots
        self.texts: list[str] = []
        self.globals: dict = {}
        self._results: dict[Node, Place] = {}
        self._hoisted: dict[tuple[Node, ...], Place] = {}
        self._routines: dict[Routine, tuple[str, list[Place]]] = {}
        self._count = 0

    def name(self) -> str:
        self._count += 1
        return f"@part{self._count}"

    def move(self, stores: Sequence[Store]) -> str:
        """A function of the workspace and the mask."""
        return _Function(self, [WORKSPACE], hoists=True).write(stores)

    def preparation(self) -> str:
        """The function that computes what all others expect to hold for a job. Call this last."""
        stores = [
            Store(first.shifted(i), node)
            for row, first in self._hoisted.items()
            for i, node in enumerate(row)
        ]
        return _Function(self, [WORKSPACE], hoists=False).write(stores)

    def hoisted(self, *nodes: Node) -> Place:
        if nodes not in self._hoisted:
            self._hoisted[nodes] = self.memory.allocate(len(nodes))
        return self._hoisted[nodes]

    def home(self, leaf: Node) -> Place:
        return self.place_of(leaf) or self.hoisted(leaf)

    def results_of(self, block: Node) -> Place:
        """Of a call, or of an array that is kept in memory."""
        if block not in self._results:
            self._results[block] = self.memory.allocate(
                len(block.detail.computed if block.detail else block.args)
            )
        return self._results[block]

    def routine(self, routine: Routine) -> tuple[str, list[Place]]:
        """Its function, and where callers may put arguments that do not lie in memory yet."""
        if routine not in self._routines:
            pointers = [WORKSPACE, _RESULTS, *(f"%argument{index}" for index in range(len(routine.sizes)))]
            stores = [Store(Place(_RESULTS, index), node) for index, node in enumerate(routine.computed)]
            name = _Function(self, pointers, hoists=True).write(stores)
            self._routines[routine] = name, [self.memory.allocate(size) for size in routine.sizes]
        return self._routines[routine]

    def place_of(self, node: Node) -> Place | None:
        """Where a node lies without being computed."""
        if node.op == "result":
            return self.results_of(node.args[0]).shifted(node.detail)
        return node.detail if node.op == "load" else None

    def place_of_all(self, nodes: Sequence[Node]) -> Place | None:
        """The first of their places, if they lie one after another."""
        first = self.place_of(nodes[0]) if nodes else None
        if first is None or any(node.args != nodes[0].args for node in nodes):  # of different calls
            return None
        return first if all(self.place_of(node) == first.shifted(i) for i, node in enumerate(nodes)) else None


class _Value(NamedTuple):
    name: str
    segment: int
    line: int


class _Function:
    def __init__(self, module: Module, pointers: list[str], hoists: bool) -> None:
        self.module, self.hoists = module, hoists
        self.parameters = ", ".join(f"ptr {pointer}" for pointer in pointers) + ", i64 %mask"
        self.instructions = Instructions(module.width, module.estimates_roots, self._emit)
        self.instructions.globals = module.globals
        self.segments: list[list[str]] = [[]]
        self.lines = self.segments[0]
        self.names = 0
        self.computed: dict[Node, _Value] = {}
        self.loaded: dict[Node, _Value] = {}
        self.spilled: dict[Node, Place] = {}
        self.readers: Counter[Node] = Counter()  # of each load, those that are yet to be generated

    def write(self, stores: Sequence[Store]) -> str:
        for block in self._survey([store.node for store in stores]):
            if block.op == "call":
                self._call(block)
            else:
                self._fill(self.module.results_of(block), block.args)
        self._store_all([store for store in stores if store.place != self.module.place_of(store.node)])
        return self._finish()

    def _store_all(self, stores: Sequence[Store]) -> None:
        memory, late, position = self.module.memory, [], 0
        finder = LoopFinder(self._is_leaf, self.module.place_of, self.computed)

        def is_still_read(store: Store) -> bool:
            return store.masked and self.readers[memory.load(store.place, store.node.dtype)] > 0

        while position < len(stores):
            store = stores[position]
            loop = None if is_still_read(store) else finder.find(stores, position)
            if loop and (self.hoists or not loop.listed):
                run = stores[position : position + loop.count]
                if not any(map(is_still_read, run)):
                    self._loop(store, loop)
                    position += loop.count
                    continue
            value = self._value(store.node)
            self.readers[store.node] -= 1
            if is_still_read(store):
                waiting = memory.allocate()
                late.append(store._replace(node=memory.load(waiting, store.node.dtype)))
                store = Store(waiting, store.node)
            self._store(store, value)
            position += 1
        if late:
            self.readers.clear()
            self._store_all(late)

    def _fill(self, first: Place, nodes: Sequence[Node]) -> None:
        self._store_all([Store(first.shifted(index), node) for index, node in enumerate(nodes)])

    def _loop(self, first: Store, loop: Loop) -> None:
        for node in loop.invariant:
            if not self._is_leaf(node):
                self._value(node)
        self._new_segment()
        names = {node: self._read(node) for node in loop.invariant}
        self.lines += ["br label %loop", "loop:", "%turn = phi i64 [0, %entry], [%following, %loop]"]

        def in_turn(place: Place, stride: int) -> Place:
            offset = self._emit(f"mul i64 %turn, {stride * self.module.slot_bytes}")
            return Place(self._emit(f"getelementptr i8, ptr {place.base}, i64 {offset}"), place.slot)

        def value(node: Node) -> str:
            if node in names:
                return names[node]
            if node in loop.strides:
                names[node] = self._load(in_turn(self.module.home(node), loop.strides[node]), node.dtype)
            elif node in loop.listed:
                names[node] = self._load(in_turn(self.module.hoisted(*loop.listed[node]), 1), node.dtype)
            else:
                args = [value(arg) for arg in node.operands]
                names[node] = args[0] if node.body else self.instructions.compute(node, args)
            return names[node]

        self._store(first._replace(place=in_turn(first.place, 1)), value(first.node))
        self.lines += ["%following = add i64 %turn, 1", f"%goes_on = icmp ult i64 %following, {loop.count}"]
        self.lines += ["br i1 %goes_on, label %loop, label %over", "over:"]
        self._new_segment()

    def _is_leaf(self, node: Node) -> bool:
        return node.op in ("constant", "load", "result") or (self.hoists and node.level == Level.JOB)

    def _survey(self, roots: list[Node]) -> list[Node]:
        """Count the readers of each node, and list the calls and kept arrays in a workable order."""
        self.readers.update(roots)
        waiting, seen = list(roots), set()
        while waiting:
            node = waiting.pop()
            if node not in seen and (node.op == "result" or not self._is_leaf(node)):
                seen.add(node)
                self.readers.update(node.operands)
                waiting.extend(node.operands)
        return sorted((node for node in seen if node.op in ("call", "keep")), key=lambda call: call.number)

    def _call(self, call: Node) -> None:
        module, routine = self.module, call.detail
        name, staging = module.routine(routine)
        places, first = [module.results_of(call)], 0
        for size, spare in zip(routine.sizes, staging, strict=True):
            nodes = call.args[first : (first := first + size)]
            place = module.place_of_all(nodes)
            if place is None:
                self._fill(spare, nodes)
            places.append(place or spare)
        pointers = "".join(f", ptr {self._address(place)}" for place in places)
        self.lines.append(f"call void {name}(ptr {WORKSPACE}{pointers}, i64 0)")
        self.loaded.clear()

    def _value(self, root: Node) -> str:
        """Generate whatever `root` needs, depth first. A stack, as chains can be too long to recurse."""
        waiting = [root]
        while waiting:
            node = waiting[-1]
            if self._is_leaf(node) or node in self.computed:
                waiting.pop()
                continue
            missing = [arg for arg in node.operands if not self._is_leaf(arg) and arg not in self.computed]
            if missing:
                waiting.extend(reversed(missing))
                continue
            self._make_room()
            args = [self._read(arg) for arg in node.operands]
            self.readers.subtract(node.operands)
            name = args[0] if node.body else self.instructions.compute(node, args)
            self.computed[node] = _Value(name, len(self.segments), len(self.lines) - 1)
        self._make_room()
        return self._read(root)

    def _make_room(self) -> None:
        if len(self.lines) > _SEGMENT:
            self._new_segment()

    def _new_segment(self) -> None:
        if self.lines:
            self.lines = []
            self.segments.append(self.lines)
            self.loaded.clear()

    def _read(self, node: Node) -> str:
        if node.op == "constant":
            return self.instructions.constant(node.detail)
        value = self.computed.get(node)
        if value is not None and value.segment == len(self.segments):
            return value.name
        loaded = self.loaded.get(node)
        if loaded is None or len(self.lines) - loaded.line > _RELOAD:
            place = self._spill(node, value) if value else self.module.home(node)
            name = self._load(place, node.dtype)
        else:
            name = loaded.name
        self.loaded[node] = _Value(name, len(self.segments), len(self.lines))
        return name

    def _spill(self, node: Node, value: _Value) -> Place:
        if node not in self.spilled:
            self.spilled[node] = self.module.memory.allocate()
            current, self.lines = self.lines, []
            self._store(Store(self.spilled[node], node), value.name)
            self.segments[value.segment - 1][value.line] += "\n" + "\n".join(self.lines)
            self.lines = current
        return self.spilled[node]

    def _emit(self, instruction: str) -> str:
        self.names += 1
        self.lines.append(f"%v{self.names} = {instruction}")
        return f"%v{self.names}"

    def _address(self, place: Place) -> str:
        return self._emit(f"getelementptr i8, ptr {place.base}, i64 {place.slot * self.module.slot_bytes}")

    def _load(self, place: Place, dtype: np.dtype) -> str:
        kind = self.instructions.type(_BYTE if dtype == BOOL else dtype)
        value = self._emit(
            f"load {kind}, ptr {self._address(place)}, align {min(self.module.slot_bytes, 64)}"
        )
        return self._emit(f"icmp ne {kind} {value}, zeroinitializer") if dtype == BOOL else value

    def _store(self, store: Store, value: str) -> None:
        dtype, flags = store.node.dtype, self.instructions.type(BOOL)
        if dtype == BOOL:
            dtype, value = _BYTE, self._emit(f"zext {flags} {value} to {self.instructions.type(_BYTE)}")
        kind = self.instructions.type(dtype)
        if store.masked:
            value = self._emit(
                f"select {flags} %lanes, {kind} {value}, {kind} {self._load(store.place, dtype)}"
            )
        address = self._address(store.place)
        self.lines.append(f"store {kind} {value}, ptr {address}, align {min(self.module.slot_bytes, 64)}")

    def _finish(self) -> str:
        width = self.module.width
        opening = (
            f"entry:\n%bits = trunc i64 %mask to i{width}\n%lanes = bitcast i{width} %bits to <{width} x i1>"
        )

        def define(lines: list[str]) -> str:
            name, body = self.module.name(), "\n".join([opening, *lines])
            self.module.texts.append(
                f"define internal void {name}({self.parameters}) #0 {{\n{body}\nret void\n}}"
            )
            return name

        names = [define(lines) for lines in self.segments if lines]
        return names[0] if len(names) == 1 else define([f"call void {n}({self.parameters})" for n in names])
