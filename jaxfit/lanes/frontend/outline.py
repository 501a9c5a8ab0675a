"""Turns a plan's moves into the steps of a kernel, and gives each input, field and note its slots."""

import numpy as np

from jaxfit.lanes.frontend.scalarise import Scalariser
from jaxfit.lanes.ir.graph import Graph, Level, node_array, varying_nodes, with_varying_nodes
from jaxfit.lanes.ir.kernel import Assign, Guard, GuardedMove, Kernel, KernelStep, RowCopy
from jaxfit.lanes.ir.memory import Location, Memory, Store, consecutive_stores
from jaxfit.lanes.program import Fetch, Plan, Row, Traced


def outline(plan: Plan, has_sparse_loops: bool = False) -> Kernel:
    """Translate a plan into a kernel. `has_sparse_loops` says that the back end can run a `SparseTask`.

    Raises:
        Unsupported: The plan uses something that has no scalar form.
    """
    return _Outliner(plan, has_sparse_loops).kernel()


class _Outliner:
    """Translates one plan. It tracks where each of the plan's names lies, and which nodes read it."""

    def __init__(self, plan: Plan, has_sparse_loops: bool) -> None:
        self.plan, self.memory = plan, Memory(Graph())
        self.scalariser = Scalariser(self.memory, compact=plan.compact, has_sparse_loops=has_sparse_loops)
        self.locations: dict[str, Location] = {}  # of the inputs and the fields
        self.values: dict[str, np.ndarray] = {}  # the nodes that a move gets when it reads a name
        for specs, level in ((plan.inputs, Level.JOB), (plan.fields, Level.ALWAYS)):
            for name, spec in specs.items():
                self.locations[name] = self.memory.allocate(spec.size)
                self.values[name] = self.memory.loads(self.locations[name], spec, level)
        self.persistent_slots = self.memory.slots

    def kernel(self) -> Kernel:
        plan, locations = self.plan, self.locations
        begin = self._steps(plan.begin)
        steps: list[KernelStep] = []
        for move in plan.moves:
            if move.when is None:
                steps += self._steps(move.do)
            else:
                steps.append(GuardedMove(self._guard(move.when), self._steps(move.do), move.repeats))
        inputs = [RowCopy(locations[name], spec, name, inward=True) for name, spec in plan.inputs.items()]
        results = [RowCopy(locations[name], plan.fields[name], name, inward=False) for name in plan.results]
        done = self._guard(plan.done)
        return Kernel(plan, self.memory, self.persistent_slots, inputs, begin, steps, done, results)

    def _guard(self, guard: Traced) -> Guard:
        stores: list[Store] = []
        holds = guard.apply(self.scalariser.evaluate, self.values)
        flag = self._put_in_memory(holds, stores, may_be_field=True)
        return Guard(Assign(stores), flag)

    def _steps(self, function: Traced) -> list[Assign | RowCopy]:
        """Translate a move's changes into one assignment, followed by a copy for each `Row` and `Fetch`."""
        plan = self.plan
        stores: list[Store] = []  # to temporary slots, which every lane may write
        field_stores: list[Store] = []  # masked, as a lane that does not make the move must keep its fields
        copies: list[RowCopy] = []
        for name, change in function.apply(self.scalariser.evaluate, self.values).items():
            if isinstance(change, Row):
                location = self._put_in_memory(change.value, stores)
                row = self._put_in_memory(change.row, stores)
                copies.append(RowCopy(location, plan.records[name], name, inward=False, row=row))
            elif isinstance(change, Fetch):
                location, row = self.locations[name], self._put_in_memory(change.row, stores)
                copies.append(RowCopy(location, plan.fields[name], change.table, inward=True, row=row))
            elif name in plan.fields:
                for old, new in zip(self.values[name].flat, change.flat, strict=True):
                    if new is not old:
                        field_stores.append(Store(old.detail, new, masked=True))
            else:
                self.values[name] = self._note(change, stores)
        return [Assign(stores + field_stores), *copies]

    def _note(self, array: np.ndarray, stores: list[Store]) -> np.ndarray:
        """Store a note, and return the nodes through which later moves read it.

        Only the elements that vary get slots. So later moves still see a note's zeros, and can fold them.
        """
        varying = varying_nodes(array)
        first = self._put_in_memory(node_array(varying), stores)
        loads = (self.memory.load(first.shifted(index), node.dtype) for index, node in enumerate(varying))
        return with_varying_nodes(array, loads)

    def _put_in_memory(self, array: np.ndarray, stores: list[Store], may_be_field: bool = False) -> Location:
        """Add to `stores` what it takes for `array` to lie in consecutive slots, and return the first.

        A field's own slots serve only if `may_be_field`, because the same move may overwrite them.
        """
        nodes = list(array.flat)
        location = self.memory.location_of_all(nodes)
        if location is not None and (may_be_field or location.slot >= self.persistent_slots):
            if nodes[0].op == "result":
                stores.append(Store(location, nodes[0]))  # stores nothing, but gets the call scheduled
            return location
        location = self.memory.allocate(len(nodes))
        stores += consecutive_stores(location, nodes)
        return location
