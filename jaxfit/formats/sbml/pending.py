"""The executions of one event that have been triggered and wait for their turn, as states without a rate."""

from jaxfit.formats.sbml.jumps import NEVER, is_due
from jaxfit.formulas.tree import NAN, ZERO, Formula, apply, chain, piecewise, symbol


class Queue:
    """Its rows are in the order of triggering. Each has the time that it is due, if delayed, and values.

    The methods follow one look at the triggers: `enter`, then `is_ready` and `first`, then `leave`.
    """

    def __init__(self, name: str, room: int, delayed: bool, values: int) -> None:
        self.room, self.delayed = room, delayed
        self.held_count = self.count = symbol(f"{name}: pending")
        width = delayed + values
        self.held = [[symbol(f"{name}: {row}, {column}") for column in range(width)] for row in range(room)]
        self.rows = self.held

    def earliest(self) -> Formula:
        """The time at which the next is due, between looks."""
        times = (
            apply("if", apply("lt", n, self.held_count), row[0], NEVER) for n, row in enumerate(self.held)
        )
        return chain("min", times)

    def enter(
        self, rises: Formula, stays: Formula, due: Formula, now: Formula, values: list[Formula]
    ) -> Formula:
        """Unless `stays` holds, those that wait are dropped. It returns whether there is no room."""
        count = apply("if", stays, self.count, 0)
        entry = [apply("if", apply("le", now, due), apply("min", due, NEVER), NAN)] * self.delayed + values
        self.rows = [
            [
                apply("if", apply("and", rises, apply("eq", count, n)), *pair)
                for pair in zip(entry, row, strict=True)
            ]
            for n, row in enumerate(self.rows)
        ]
        self.count = count + rises
        return apply("lt", self.room, self.count) if entry else ZERO

    def _ready(self) -> list[Formula]:
        if not self.delayed:
            return [apply("lt", 0, self.count)]
        return [apply("and", apply("lt", n, self.count), is_due(row[0])) for n, row in enumerate(self.rows)]

    def is_ready(self) -> Formula:
        return chain("or", self._ready())

    def first(self) -> list[Formula]:
        """The values of the first that is ready."""
        ready, columns = self._ready(), list(zip(*self.rows, strict=True))[self.delayed :]
        return [
            piecewise(zip(column, ready[:-1], strict=False), column[len(ready) - 1]) for column in columns
        ]

    def leave(self, chosen: Formula) -> dict[Formula, Formula]:
        """The new value of each state. If `chosen`, the first that is ready is gone."""
        new, passed, ready = {self.held_count: self.count - chosen}, ZERO, self._ready()
        for n, (held, row) in enumerate(zip(self.held, self.rows, strict=True)):
            passed = apply("or", passed, ready[n]) if n < len(ready) else passed
            following = self.rows[n + 1] if n + 1 < self.room else [ZERO] * len(row)
            for state, moved, kept in zip(held, following, row, strict=True):
                new[state] = apply("if", apply("and", chosen, passed), moved, kept)
        return new
