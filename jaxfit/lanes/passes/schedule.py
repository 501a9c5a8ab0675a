"""Puts the nodes of each assignment in order, as a function of blocks, loops and calls.

A compiler's time grows faster than the length of a block, so long blocks are cut. A value that a later block
needs is *spilled*: stored to a slot where it was computed. A value that stays the same throughout a job is
*hoisted*: the preparation computes it once, when the job begins, and the other functions load it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

from jaxfit.lanes.ir.code import (
    Address,
    BasicBlock,
    Compute,
    CountedLoop,
    FunctionCall,
    Instruction,
    Load,
    Operand,
    ScheduledCode,
    ScheduledFunction,
    Write,
)
from jaxfit.lanes.ir.graph import Level, Node
from jaxfit.lanes.ir.kernel import Kernel, Routine
from jaxfit.lanes.ir.memory import Location, Store, consecutive_stores
from jaxfit.lanes.passes.loops import LoopInput, LoopRoller, LoopSharer, StoreLoop

_RESULTS = "%results"
_LEAF_OPS = frozenset({"constant", "load", "result"})


class LoopStyle(Enum):
    """Which loops the scheduler looks for."""

    NONE = auto()
    ROLLED = auto()  # those that keep the code short; see `LoopRoller`
    SHARED = auto()  # those that the threads of a warp can share; see `LoopSharer`


class ScheduleStyle(NamedTuple):
    """What suits a back end.

    Attributes:
        loops: Which loops to make.
        max_block_length: A block is cut once it has more instructions than this.
        reload_after: A loaded value that has lain unused for so many instructions is loaded again, so that
            it holds no register in the meantime.
    """

    loops: LoopStyle
    max_block_length: float
    reload_after: float


def schedule(kernel: Kernel, style: ScheduleStyle) -> ScheduledCode:
    """Return the code for all of the kernel's assignments. The kernel itself does not change."""
    context = _KernelContext(kernel, style)
    functions = {assign: _Scheduler(context, []).build(assign.stores) for assign in kernel.assignments()}
    # Only now is it known which values have been hoisted.
    prepared = [store for row, first in context.hoisted.items() for store in consecutive_stores(first, row)]
    preparation = _Scheduler(context, [], can_hoist=False).build(prepared)
    prepared_slots = frozenset(store.location.slot for store in prepared)
    return ScheduledCode(functions, preparation, prepared_slots, context.memory.slots)


class _KernelContext:
    """What the functions of one kernel share: the workspace, the hoisted values and the routines."""

    def __init__(self, kernel: Kernel, style: ScheduleStyle) -> None:
        self.memory, self.style = kernel.memory.copy(), style
        self.hoisted: dict[tuple[Node, ...], Location] = {}
        self._routines: dict[Routine, tuple[ScheduledFunction, list[Location]]] = {}

    def hoist(self, *nodes: Node) -> Location:
        """Have the preparation leave these nodes in consecutive slots, and return the first."""
        if nodes not in self.hoisted:
            self.hoisted[nodes] = self.memory.allocate(len(nodes))
        return self.hoisted[nodes]

    def routine(self, routine: Routine) -> tuple[ScheduledFunction, list[Location]]:
        """Return a routine's function, and slots for arguments that do not lie in memory yet."""
        if routine not in self._routines:
            sizes = routine.argument_sizes
            pointers = [_RESULTS, *(f"%argument{index}" for index in range(len(sizes)))]
            stores = consecutive_stores(Location(_RESULTS, 0), routine.varying_results)
            function = _Scheduler(self, pointers).build(stores)
            function.task = routine.task
            self._routines[routine] = function, [self.memory.allocate(size) for size in sizes]
        return self._routines[routine]


class _Scheduler:
    """Builds one function. Every function `can_hoist` values into the preparation, except the preparation.

    A node is in one of three states. A *leaf* is a constant or lies in memory. A *computed* node has an
    instruction: its own block uses the value directly, and a later block has it spilled. Both are
    *available*. Any other node is still to be computed, which happens when a store first needs it.
    """

    def __init__(self, context: _KernelContext, pointers: list[str], can_hoist: bool = True) -> None:
        self.context, self.memory, self.style = context, context.memory, context.style
        self.can_hoist = can_hoist
        self.hoisted_level = Level.JOB if can_hoist else None
        self.function = ScheduledFunction(pointers)
        self.block: list[Instruction] = []  # the one that is being filled
        self.value_count = 0
        self.computed: dict[Node, tuple[int, list[Instruction]]] = {}  # the value's number, and its block
        self.loaded: dict[Node, tuple[int, int]] = {}  # in this block: the number, and where it was last used
        self.spill_locations: dict[Node, Location] = {}
        self.spills = defaultdict[int, list[Write]](list)  # by the number of the value that they store
        self.just_stored: dict[Node, Location] = {}  # what shared loops have stored, or will read
        self.pending_uses: Counter[Node] = Counter()  # how many uses of a load are yet to be scheduled

    def build(self, stores: Sequence[Store]) -> ScheduledFunction:
        """Schedule the calls and kept arrays that the stores need, and then the stores."""
        for producer in self._count_uses([store.node for store in stores]):
            if producer.op == "call":
                self._call(producer)
            else:
                self._store_all(consecutive_stores(self.memory.results_of(producer), producer.args))
        self._store_all([store for store in stores if store.location != self.memory.location_of(store.node)])
        self._end_block()
        for segment in self.function.segments:
            if isinstance(segment, BasicBlock):
                segment.instructions[:] = self._with_spills(segment.instructions)
        return self.function

    def _with_spills(self, instructions: list[Instruction]) -> Iterator[Instruction]:
        for instruction in instructions:
            yield instruction
            if isinstance(instruction, Compute) and instruction.value in self.spills:
                yield from self.spills[instruction.value]

    def _is_leaf(self, node: Node) -> bool:
        return node.op in _LEAF_OPS or node.level == self.hoisted_level or node in self.just_stored

    def _is_available(self, node: Node) -> bool:
        return node in self.computed or self._is_leaf(node)

    def _count_uses(self, roots: list[Node]) -> list[Node]:
        """Count the uses of each node. Return the "call" and "keep" nodes, each after those that it needs."""
        uses, stack, seen = list(roots), list(roots), set()
        while stack:
            node = stack.pop()
            if node not in seen and (node.op == "result" or not self._is_leaf(node)):
                seen.add(node)
                uses.extend(node.args)
                stack.extend(node.args)
        self.pending_uses.update([node for node in uses if node.op == "load"])
        return sorted((node for node in seen if node.op in ("call", "keep")), key=lambda node: node.number)

    def _call(self, call: Node) -> None:
        """Pass each argument where it already lies, or else by way of the routine's own slots."""
        function, staging_locations = self.context.routine(call.detail)
        locations, start = [self.memory.results_of(call)], 0
        for size, staging in zip(call.detail.argument_sizes, staging_locations, strict=True):
            nodes = call.args[start : start + size]
            start += size
            location = self.memory.location_of_all(nodes)
            if location is None:
                self._store_all(consecutive_stores(staging, nodes))
            locations.append(location or staging)
        self._end_block()
        self.function.segments.append(FunctionCall(function, locations))

    def _store_all(self, stores: Sequence[Store]) -> None:
        """Schedule stores. A field whose old value is still needed gets its new value only at the end."""
        deferred: list[Store] = []
        if self.style.loops == LoopStyle.SHARED:
            self._store_shared([self._defer_if_needed(store, deferred) for store in stores])
        else:
            self._store_in_order(stores, deferred)
        if deferred:
            self.pending_uses.clear()
            self._store_all(deferred)

    def _overwrites_needed_field(self, store: Store) -> bool:
        return store.masked and self.pending_uses[self.memory.load(store.location, store.node.dtype)] > 0

    def _defer_if_needed(self, store: Store, deferred: list[Store]) -> Store:
        """Return the store, or one to a temporary slot. In that case, the copy from there is `deferred`."""
        if not self._overwrites_needed_field(store):
            return store
        temporary = self.memory.allocate()
        deferred.append(store._replace(node=self.memory.load(temporary, store.node.dtype)))
        return Store(temporary, store.node)

    def _store_in_order(self, stores: Sequence[Store], deferred: list[Store]) -> None:
        """Schedule stores in their order, and roll runs of similar ones into loops if the style says so."""
        roller = LoopRoller(self._is_leaf, self.memory.location_of, self.computed, self.can_hoist)
        position = 0
        while position < len(stores):
            store = stores[position]
            may_loop = self.style.loops == LoopStyle.ROLLED and not self._overwrites_needed_field(store)
            loop = roller.find(stores, position) if may_loop else None
            if loop and not any(map(self._overwrites_needed_field, loop.stores)):
                self._loop(loop)
                position += len(loop.stores)
                continue
            operand = self._evaluate(store.node)
            self.pending_uses[store.node] -= 1
            self._write(self._defer_if_needed(store, deferred), operand)
            position += 1

    def _store_shared(self, stores: Sequence[Store]) -> None:
        """Schedule stores as loops that a warp's threads share, and the remaining stores one by one."""
        loops, single_stores = LoopSharer(self._is_available, self.memory, self.can_hoist).split(stores)
        unscheduled = [store for store in single_stores if not self._is_available(store.node)]
        pending = {store.node: store for store in reversed(unscheduled)}
        written = set()
        for loop in loops:
            # The loop was formed on the premise that a stored value is read from where it is stored.
            for node in loop.input_nodes:
                if node in pending and node not in self.just_stored:
                    self._write(pending[node], self._evaluate(node))
                    self.just_stored[node] = pending[node].location
                    written.add(pending[node])
            self._loop(loop)
            if not isinstance(loop.terms[-1], LoopInput):
                self.just_stored.update((store.node, store.location) for store in loop.stores)
        for store in single_stores:
            if store not in written:
                self._write(store, self._evaluate(store.node))
        self.just_stored.clear()  # the slots of a routine's arguments will be overwritten

    def _loop(self, loop: StoreLoop) -> None:
        """Schedule what a loop reads, and then the loop itself as a segment of its own."""
        for node in loop.input_nodes:
            if not self._is_available(node):
                self._evaluate(node)
        self._end_block()
        invariants = {
            term.nodes[0]: self._operand(term.nodes[0]) for term in loop.inputs if term.is_invariant
        }
        preheader, self.block = self.block, []
        operands: list[Operand] = []  # one for each term
        loads: dict[Address, Operand] = {}
        for term in loop.terms:
            if not isinstance(term, LoopInput):
                operands.append(self._compute(term.node, [operands[position] for position in term.operands]))
            elif term.is_invariant:
                operands.append(invariants[term.nodes[0]])
            else:
                address = self._address_in_loop(term.nodes)
                if address not in loads:
                    loads[address] = self._load(address, term.nodes[0])
                operands.append(loads[address])
        first = loop.stores[0]
        target = _address_through([store.location for store in loop.stores])
        self.block.append(Write(operands[-1], target, first.node.dtype, first.masked))
        self.function.segments.append(CountedLoop(preheader, self.block, len(loop.stores)))
        self.block = []
        self.loaded.clear()

    def _address_in_loop(self, nodes: list[Node]) -> Address:
        """Return the address at which each iteration finds its own one of `nodes`."""
        if self.style.loops == LoopStyle.SHARED:  # a table of offsets spares a warp's scarce memory
            return _address_through([self._location(node) for node in nodes])
        locations = [location for node in nodes if (location := self.memory.location_of(node))]
        if len(locations) == len(nodes) and len({location.base for location in locations}) == 1:
            address = _address_through(locations)
            if address.stride:
                return address
        return Address(self.context.hoist(*nodes), tuple(range(len(nodes))))

    def _evaluate(self, root: Node) -> Operand:
        """Schedule whatever `root` needs, depth first, and return its value."""
        computed, is_leaf, operand = self.computed, self._is_leaf, self._operand
        stack = [] if self._is_available(root) else [root]  # chains can be too long for recursion
        while stack:
            node = stack[-1]
            for arg in node.args:
                if arg not in computed and not is_leaf(arg):
                    stack.append(arg)
                    break
            else:
                self._end_block_if_full()
                number = self._compute(node, list(map(operand, node.args)))
                for arg in node.args:
                    if arg.op == "load":
                        self.pending_uses[arg] -= 1
                computed[stack.pop()] = number, self.block
        self._end_block_if_full()
        return self._operand(root)

    def _end_block_if_full(self) -> None:
        if len(self.block) > self.style.max_block_length:
            self._end_block()

    def _end_block(self) -> None:
        if self.block:
            self.function.segments.append(BasicBlock(self.block))
        self.block = []
        self.loaded.clear()

    def _operand(self, node: Node) -> Operand:
        """Return an available node as an operand of the current block, which may take a load."""
        if node.is_constant:
            return node
        if node in self.computed:
            number, block = self.computed[node]
            if block is self.block:
                return number
        number, last_use = self.loaded.get(node, (0, None))
        if last_use is None or len(self.block) - last_use > self.style.reload_after:
            number = self._load(Address(self._location(node)), node)
        self.loaded[node] = number, len(self.block)
        return number

    def _location(self, node: Node) -> Location:
        """Return the slot of an available node. If it has none yet, it is spilled or hoisted."""
        if node in self.just_stored:
            return self.just_stored[node]
        if node not in self.computed:
            return self.memory.location_of(node) or self.context.hoist(node)
        if node not in self.spill_locations:
            number, _ = self.computed[node]
            self.spill_locations[node] = self.memory.allocate()
            self.spills[number].append(Write(number, Address(self.spill_locations[node]), node.dtype))
        return self.spill_locations[node]

    def _load(self, address: Address, node: Node) -> int:
        self.value_count += 1
        self.block.append(Load(self.value_count, address, node.dtype))
        return self.value_count

    def _compute(self, node: Node, operands: list[Operand]) -> int:
        self.value_count += 1
        self.block.append(Compute(self.value_count, node, operands))
        return self.value_count

    def _write(self, store: Store, operand: Operand) -> None:
        self.block.append(Write(operand, Address(store.location), store.node.dtype, store.masked))


def _address_through(locations: list[Location]) -> Address:
    """Return the address that visits these locations, one in each iteration of a loop."""
    return Address(locations[0], tuple(location.slot - locations[0].slot for location in locations))
