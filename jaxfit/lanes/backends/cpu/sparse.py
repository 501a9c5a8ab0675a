"""Prints the loops that solve a large sparse system; `ir.sparse` describes their tables."""

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxfit.lanes.backends.cpu.vectors import VectorPrinter
from jaxfit.lanes.ir.sparse import PANEL, ColumnPattern, Factorising, SparseTask, Substituting, Sweep


class SparsePrinter:
    """Prints one task, as the body of a routine with the pointers `%results`, `%argument0` and so on."""

    def __init__(self, printer: VectorPrinter, task: SparseTask) -> None:
        self._printer, self._task, self._emit = printer, task, printer.emit
        self._type = printer.type(task.dtype)

    def print(self) -> None:
        if isinstance(self._task, Factorising):
            self._factorise(self._task)
        else:
            self._substitute(self._task)

    def _factorise(self, task: Factorising) -> None:
        size, lower = len(task.order), "%results"
        firsts = len(task.lower.rows), *(task.first_reciprocal + count * size for count in range(3))
        upper, reciprocals, column, unscaled = (self._slot("%results", str(first)) for first in firsts)
        # For each entry of U, the end of the entries of L that it is not left to a panel to multiply.
        panel_ends, ends = task.panel_ends(), task.lower.starts[task.upper.rows + 1]
        for distance in range(PANEL):
            positions = np.flatnonzero(panel_ends) - distance
            ends[positions] = task.lower.starts[task.upper.rows[positions]] + distance
        with self._counting("0", str(size)) as row:
            self._store("zeroinitializer", self._slot(column, row))
        with self._counting("0", str(size)) as pivot:
            with self._through(task.matrix, pivot) as position:
                entry = self._load(self._listed("%argument0", task.entries, position))
                self._store(entry, self._listed(column, task.matrix.rows, position))
            with self._through(task.upper, pivot) as position:
                earlier = self._number(task.upper.rows, position)
                above = self._take(self._slot(column, earlier))
                self._store(above, self._slot(unscaled, earlier))
                scaled = self._times(above, self._load(self._slot(reciprocals, earlier)))
                self._store(scaled, self._slot(upper, position))
                first, end = self._number(task.lower.starts, earlier), self._number(ends, position)
                with self._counting(first, end) as below:
                    target = self._listed(column, task.lower.rows, below)
                    self._subtract(target, (self._load(self._slot(lower, below)), above))
                with self._counting("0", self._number(panel_ends, position)):
                    self._update_by_panel(task.lower, earlier, column, unscaled)
            one, diagonal = self._printer.constant(task.dtype.type(1)), self._take(self._slot(column, pivot))
            reciprocal = self._emit(f"fdiv {self._type} {one}, {diagonal}")
            self._store(reciprocal, self._slot(reciprocals, pivot))
            with self._through(task.lower, pivot) as position:
                entry = self._take(self._listed(column, task.lower.rows, position))
                self._store(self._times(entry, reciprocal), self._slot(lower, position))

    def _update_by_panel(self, lower: ColumnPattern, last: str, column: str, unscaled: str) -> None:
        """Update the column below the pivot `last`, by that pivot's column of L and those just before."""
        first, multipliers = self._number(lower.starts, last), []
        for distance in reversed(range(PANEL)):
            pivot = self._emit(f"sub i64 {last}, {distance}")
            shift = self._emit(f"sub i64 {self._number(lower.starts, pivot)}, {first}")
            entries = self._slot(self._slot("%results", shift), str(distance))
            multipliers.append((entries, self._load(self._slot(unscaled, pivot))))
        with self._through(lower, last) as below:
            products = [(self._load(self._slot(entries, below)), above) for entries, above in multipliers]
            self._subtract(self._listed(column, lower.rows, below), *products)

    def _substitute(self, task: Substituting) -> None:
        with self._counting("0", str(task.slots)) as row:
            self._store(self._load(self._slot("%argument1", row)), self._slot("%results", row))
        self._sweep(task.forward)
        with self._counting("0", str(task.slots)) as row:
            element, reciprocal = (
                self._slot("%results", row),
                self._listed("%argument0", task.reciprocals, row),
            )
            self._store(self._times(self._load(element), self._load(reciprocal)), element)
        self._sweep(task.backward)

    def _sweep(self, sweep: Sweep) -> None:
        with self._counting("0", str(len(sweep.slots))) as step:
            factor = self._load(self._listed("%argument0", sweep.slots, step))
            source = self._load(self._listed("%results", sweep.sources, step))
            self._subtract(self._listed("%results", sweep.targets, step), (factor, source))

    @contextlib.contextmanager
    def _counting(self, first: str, end: str) -> Iterator[str]:
        """Print a loop around what the context prints, and yield its counter."""
        label, lines = self._printer.fresh_name("count"), self._printer.lines
        counter, following = f"%{label}_at", f"%{label}_following"
        lines += [f"br label %{label}_entry", f"{label}_entry:"]
        is_entered = self._emit(f"icmp ult i64 {first}, {end}")
        lines += [f"br i1 {is_entered}, label %{label}, label %{label}_over", f"{label}:"]
        lines.append(f"{counter} = phi i64 [{first}, %{label}_entry], [{following}, %{label}_again]")
        yield counter
        lines += [f"br label %{label}_again", f"{label}_again:", f"{following} = add i64 {counter}, 1"]
        goes_on = self._emit(f"icmp ult i64 {following}, {end}")
        lines += [f"br i1 {goes_on}, label %{label}, label %{label}_over", f"{label}_over:"]

    def _through(self, pattern: ColumnPattern, column: str) -> contextlib.AbstractContextManager[str]:
        """Print a loop over the positions of a column's entries."""
        following = self._emit(f"add i64 {column}, 1")
        return self._counting(self._number(pattern.starts, column), self._number(pattern.starts, following))

    def _number(self, table: np.ndarray, index: str) -> str:
        name = self._printer.table(table.astype(np.int32))
        pointer = self._emit(f"getelementptr i32, ptr {name}, i64 {index}")
        return self._emit(f"zext i32 {self._emit(f'load i32, ptr {pointer}')} to i64")

    def _slot(self, first: str, number: str) -> str:
        return self._emit(f"getelementptr [{self._printer.slot_bytes} x i8], ptr {first}, i64 {number}")

    def _listed(self, first: str, slots: np.ndarray, index: str) -> str:
        """Return a pointer to the slot that a table lists at this index."""
        words = self._number(slots * self._printer.width, index)
        return self._emit(f"getelementptr i64, ptr {first}, i64 {words}")

    def _load(self, pointer: str) -> str:
        return self._emit(f"load {self._type}, ptr {pointer}, align 8")

    def _store(self, value: str, pointer: str) -> None:
        self._printer.lines.append(f"store {self._type} {value}, ptr {pointer}, align 8")

    def _take(self, pointer: str) -> str:
        """Load an element of the column, and leave a zero for the next column."""
        value = self._load(pointer)
        self._store("zeroinitializer", pointer)
        return value

    def _times(self, a: str, b: str) -> str:
        return self._emit(f"fmul {self._type} {a}, {b}")

    def _subtract(self, pointer: str, *products: tuple[str, str]) -> None:
        """Subtract products from a slot in turn, with one rounding for each."""
        name, value = f"llvm.fmuladd.{self._printer.suffix(self._task.dtype)}", self._load(pointer)
        for a, b in products:
            terms = self._emit(f"fneg {self._type} {a}"), b, value
            value = self._printer.call(name, self._type, *((self._type, term) for term in terms))
        self._store(value, pointer)
