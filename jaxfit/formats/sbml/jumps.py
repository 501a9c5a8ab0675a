"""Finds where formulas jump, so that no step of the solver passes over such a place.

A comparison that is linear in time has a known switch time. Any other one that changes between events is
*latched*: a symbol takes its place, whose value is a state without a rate. The rates are then smooth within a
step. A latch is in one of two conditions:

- Up to date: its stored value is the comparison's, and all its watched formulas are negative.
- Out of date: a watched formula has risen to zero. The solver finds that instant and stops, and a pass of
  `firing` stores the new value, which makes the watched formulas negative again.

The whole part of a number is latched likewise.

Rounding must not decide what happens first. So `a <= b` is taken for true from a little before equality until
a little after it, and the solver stops only well inside the range in which the truth has changed. Events with
one instant then fire together, and an output at that instant sees `>=` but not `>`.
"""

import math
import random
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxfit.formulas.calculus import as_line, derivative, truncated
from jaxfit.formulas.expansion import Expansion
from jaxfit.formulas.operations import COMPARISONS, LOGIC, TRUTHS
from jaxfit.formulas.tree import ONE, TIME, ZERO, Formula, apply, names, number, rewrite, symbol, walk

NEVER = 1e300  # a time that is never reached; unlike infinity, a state can hold it
_ROUNDING = 2.0**-47  # the unit of rounding, relative to the terms of a comparison
# By how many units `a` exceeds `b`: where the solver stops as `a <= b` turns true, where the truth changes,
# and where the solver stops as it turns false.
_EARLY, _EDGE, _LATE = 1, 8, 64
_MIN_UNIT, _MIN_TIME_UNIT = 1e-290, 1e-22  # the unit, where the terms are zero
_MAY_BE_UNDEFINED = frozenset("div pow sqrt log asin acos acosh atanh factorial".split())


def is_finite(x: Formula) -> Formula:
    return apply("lt", apply("abs", x), NEVER)


def _rounding_unit(*terms: Formula, extra_size: Formula = ZERO) -> Formula:
    """Estimate the rounding error of a comparison of these terms, from the sum of their parts' magnitudes."""
    sizes: dict[Formula, Formula] = {}
    for node in walk(*terms):
        parts = [sizes[arg] for arg in node.args]
        if node.op in ("add", "sub", "mul"):
            sizes[node] = apply("mul" if node.op == "mul" else "add", *parts)
        elif node.op == "div":
            sizes[node] = parts[0] / apply("abs", node.args[1])
        else:
            sizes[node] = parts[0] if node.op == "neg" else apply("abs", node)
    total = sum((sizes[term] for term in terms), extra_size)
    return apply("if", is_finite(total), _ROUNDING * total + _MIN_UNIT, 0)


def _shifted(time: Formula, units: float) -> Formula:
    """Move a time by some units of rounding. An infinite time stays as it is."""
    return time * (1 + 2 * units * _ROUNDING * apply("sign", time)) + units * _MIN_TIME_UNIT


def has_come(time: Formula) -> Formula:
    """Say whether the simulation has reached a time, to within rounding."""
    return apply("le", _shifted(time, -_EDGE), TIME)


def is_due(time: Formula) -> Formula:
    """Say whether a delay has ended. The margin is wider, as a trigger with `>` starts its delay late."""
    return apply("le", _shifted(time, -2 * _LATE), TIME)


def stop_for(time: Formula) -> Formula:
    """Return when the solver must stop so that `has_come` holds."""
    return _shifted(time, -_EARLY)


def snapped(times: Iterable[Formula]) -> Formula:
    """Return the one among `times` that the solver has stopped for, or else the simulation's time."""
    now = TIME
    for time in times:
        now = apply("if", apply("and", has_come(time), apply("le", TIME, time)), time, now)
    return now


class Latch(NamedTuple):
    """How a latch is updated, and how the solver learns that it has to be.

    Attributes:
        updated: The value that is up to date, if the latches within it are.
        watched: Formulas that are all negative while the stored value is up to date.
        stop: The time at which the solver must stop, if it is known beforehand. Then nothing is watched.
        instant: The exact time of the change, where that is a formula of states at rest.
    """

    updated: Formula
    watched: tuple[Formula, ...] = ()
    stop: Formula | None = None
    instant: Formula | None = None


class Jumps:
    """Rewrites formulas with latches, and collects those latches and the known times of jumps.

    Attributes:
        moving: The names of the states that change between events.
        latches: The latches by their symbols. One that is nested in another comes before it.
        switch_times: The known times of jumps and kinks in the rates.
        updated: A function that puts the up-to-date value of each latch into a formula.
    """

    def __init__(self, moving: Collection[str]) -> None:
        self.moving = moving
        self.latches: dict[Formula, Latch] = {}
        self.switch_times: list[Formula] = []
        self._symbols: dict[tuple, Formula] = {}
        self._time_errors: dict[frozenset[Formula], Formula] = {}  # by the two sides of each equality
        self.updated = Expansion(
            lambda leaf: self.latches[leaf].updated if leaf in self.latches else None, ""
        )

    def find_equalities(self, roots: Iterable[Formula], rates: Mapping[str, Formula], start: Formula) -> None:
        """Let the two sides of an equality be equal for as long as the rounding of the time lasts.

        By the rounding of its terms alone, `x == 0` would hold for no time at all as `x` passes through zero.
        """

        def rate(leaf: Formula) -> Formula:
            return ONE if leaf is TIME else rates.get(leaf.detail, ZERO) if leaf.op == "symbol" else ZERO

        for node in walk(*roots):
            if node.op in ("eq", "ne") and self._moves(node):
                time_error = apply("abs", derivative(node.args[0] - node.args[1], rate))
                time_error *= apply("abs", TIME) + apply("abs", start)
                self._time_errors[frozenset(node.args)] = apply("if", is_finite(time_error), time_error, 0)

    def latched(self, roots: Iterable[Formula], in_rates: bool = False) -> list[Formula]:
        """Return the formulas with the symbols of latches in the place of what jumps.

        With `in_rates` they are right-hand sides. There a jump at a known time needs only a switch time, and
        kinks matter too.
        """
        roots, rewritten, moving = list(roots), dict[Formula, Formula](), set[Formula]()
        for node in walk(*roots):
            rewritten[node] = node
            if self._is_moving_leaf(node):
                moving.add(node)
            elif not moving.isdisjoint(node.args):
                moving.add(node)
                rewritten[node] = self._latched_node(node, [rewritten[arg] for arg in node.args], in_rates)
        return [rewritten[root] for root in roots]

    def _latched_node(self, node: Formula, args: list[Formula], in_rates: bool) -> Formula:
        """Latch one operation. `args` are its arguments, which are latched already."""
        for index, original in enumerate(node.args):
            is_truth = node.op in LOGIC or (node.op == "if" and index == 0)
            if is_truth and original.op not in TRUTHS:  # a number that stands for a truth jumps at zero
                args[index] = self._jump("ne", [original, ZERO], [args[index], ZERO], in_rates)
        if node.op == "if" and in_rates:
            return _latched_choice(node, *args)
        return self._jump(node.op, node.args, args, in_rates)

    def _is_moving_leaf(self, node: Formula) -> bool:
        return node is TIME or (node.op == "symbol" and node.detail in self.moving)

    def _moves(self, *formulas: Formula) -> bool:
        return any(map(self._is_moving_leaf, walk(*formulas)))

    def _jump(self, op: str, originals: Sequence[Formula], args: list[Formula], in_rates: bool) -> Formula:
        """Apply an operation to `args`, the latched forms of `originals`, with latches if it jumps."""
        a, b = args[0], args[-1]
        if in_rates and op in (*COMPARISONS, "abs", "min", "max"):
            line = _line_in_time(a if op == "abs" else a - b)
            if line and not names("symbol", *line):
                self.switch_times.append(line[1])
                return apply(op, *args)
            # The solver finds a kink in time by itself, unless it depends on a state or a latch.
            states = set(names("symbol", *args))
            if op not in COMPARISONS and states and names("time", *args) and states.isdisjoint(self.moving):
                return self._latched_kink(op, originals, args)
        if op not in (*COMPARISONS, "floor", "ceil", "rem") or not self._moves(*args):
            return apply(op, *args)
        if in_rates:  # within what is watched, even a jump at a known time has to be latched
            return self.latched([apply(op, *originals)])[0]
        if op == "rem":
            return a - b * self.latched([truncated(a / b)])[0]
        if op in ("floor", "ceil"):
            return self._floor(a) if op == "floor" else -self._floor(-a)
        if time_error := self._time_errors.get(frozenset(originals)):
            self._time_errors[frozenset(args)] = time_error
        if op in ("le", "lt"):
            return self._order(op, a, b)
        equal = apply("and", self._at_most(a, b), self._at_most(b, a))
        return equal if op == "eq" else apply("not", equal)

    def _latched_kink(self, op: str, originals: Sequence[Formula], args: list[Formula]) -> Formula:
        """Write `abs`, `min` or `max` as a choice by a latch."""
        if op == "abs":
            return apply("if", self.latched([apply("le", 0, originals[0])])[0], args[0], -args[0])
        return apply("if", self.latched([apply("le", *originals)])[0], *(args if op == "min" else args[::-1]))

    def _order(self, op: str, a: Formula, b: Formula) -> Formula:
        """Latch `a <= b` or `a < b`, for the operation "le" or "lt"."""
        # Each side of `abs` is watched by itself, or a narrow window could lie between two samples of a step.
        if a.op == "abs" and self._moves(a):
            return apply("and", self._order(op, a.args[0], b), self._order(op, -a.args[0], b))
        if b.op == "abs" and self._moves(b):
            return apply("or", self._order(op, a, b.args[0]), self._order(op, a, -b.args[0]))
        return self._at_most(a, b) if op == "le" else apply("not", self._at_most(b, a, or_undefined=True))

    def _symbol(self, *key: object) -> Formula:
        """Return the symbol of a latch, which is the same wherever one comparison comes up."""
        return self._symbols.setdefault(key, symbol(f"latch {len(self._symbols) + 1}"))

    def _at_most(self, a: Formula, b: Formula, or_undefined: bool = False) -> Formula:
        """Latch `a <= b`. With `or_undefined` it holds for NaN too, so that its negation is `b < a`."""

        def at_most(x: Formula, y: Formula) -> Formula:
            return apply("not", apply("lt", y, x)) if or_undefined else apply("le", x, y)

        latch, line = self._symbol(a, b, or_undefined), _line_in_time(b - a)
        if line and not names("symbol", *line):
            # It is true since a known time, or until one. With a slope of zero it never changes.
            slope, time = line
            rises, falls = apply("lt", 0, slope), apply("lt", slope, 0)
            until = apply("if", falls, at_most(TIME, _shifted(time, _EDGE)), at_most(a, b))
            stop = apply("if", rises, stop_for(time), _shifted(time, _LATE))
            since = at_most(_shifted(time, -_EDGE), TIME)
            self.latches[latch] = Latch(apply("if", rises, since, until), (), stop, time)
            return latch
        unit = _rounding_unit(a, b, extra_size=self._time_errors.get(frozenset((a, b)), ZERO))
        watched = apply("if", latch, a - b - _LATE * unit, b - a + _EARLY * unit)
        instant = line[1] if line and not self._moves(*line) else None
        self.latches[latch] = Latch(at_most(a, b + _EDGE * unit), (watched,), None, instant)
        return latch

    def _floor(self, x: Formula) -> Formula:
        """Latch the whole part of `x`, which is out of date once `x` leaves the interval of that number."""
        latch, unit = self._symbol(x), _rounding_unit(x)
        is_small = apply("lt", _LATE * unit, 0.5)  # beyond that, rounding is all that is left of the fraction
        updated = apply("if", apply("and", is_finite(x), is_small), apply("floor", x + _EDGE * unit), 0)
        edges = x - (latch + 1) + _EARLY * unit, latch - x - _LATE * unit
        self.latches[latch] = Latch(updated, tuple(apply("if", is_small, edge, -1) for edge in edges))
        return apply("if", apply("and", is_finite(x), is_small), latch, x)


def _latched_choice(node: Formula, condition: Formula, yes: Formula, no: Formula) -> Formula:
    """Return an `if` within a rate, given its latched arguments. One that is continuous needs no latch."""
    unlatched = apply("if", node.args[0], yes, no)
    if condition is node.args[0] or _is_kink(node):
        return unlatched
    value = apply("if", condition, yes, no)
    if not any(part.op in _MAY_BE_UNDEFINED for part in walk(yes, no)):
        return value
    # A step looks beyond the jump, where the branch that the latch holds may have no value.
    return apply("if", is_finite(value), value, unlatched)


def _line_in_time(difference: Formula) -> tuple[Formula, Formula] | None:
    """Return the slope of a formula that is linear in time and the time of its zero, or else None."""
    line = as_line(difference, TIME)
    if line is None or line[0].equals(0):
        return None
    return line[0], line[1] / -line[0]


def _is_kink(choice: Formula) -> bool:
    """Say whether an `if` is continuous: in a few random trials, its branches agree at its threshold."""
    condition = choice.args[0]
    if condition.op not in ("lt", "le") or names("time", condition):
        return False
    a, b = condition.args
    if a.op == "number" or a in walk(b):
        a, b = b, a
    branches = rewrite(choice.args[1:], lambda part: b if part is a else None)
    if names("time", *branches):
        return False
    leaves = [part for part in walk(*branches) if part.op in ("symbol", "argument")]
    draws = random.Random(0)
    for scale in (0.01, 1, 100):
        trial = {leaf: number(scale * draws.random()) for leaf in leaves}
        yes, no = rewrite(branches, trial.get)
        if not math.isclose(yes.detail, no.detail, rel_tol=1e-12):
            return False
    return True
