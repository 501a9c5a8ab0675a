"""Qualitative constraints as penalties: what to read from a simulation, and what a breach costs."""

import difflib
import functools
import math
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import InputError, unknown
from jaxfit.objective.constraints.language import TIME, Constraint, Moment, Operand
from jaxfit.objective.constraints.margins import ConstraintCourses, Form, penalty
from jaxfit.objective.readout.readout import Probes

GRID_POINTS = 200  # an interval is checked at about this many times
_JUST_BEFORE = 1e-6  # as a share of the time since the start

_Source = tuple[str, str] | float | str  # a condition and a variable, a constant, or TIME


class _ConstraintTerm(NamedTuple):
    """One constraint in one condition. The fields are the arguments of `margins.penalty`."""

    form: Form
    courses: list[tuple[_Source, np.ndarray] | None]  # as in `ConstraintCourses`, each with its times
    levels: list[float]
    cost: tuple[float, ...]


def stated_times(constraints: Sequence[Constraint]) -> list[float]:
    """Return the times that the constraints name."""
    return [moment.level for constraint in constraints for moment in _timed_moments(constraint)]


def _timed_moments(constraint: Constraint) -> list[Moment]:
    return [moment for moment in constraint.moments if moment and moment.name == TIME]


def _likeness(stem: str, condition: str) -> float:
    return difflib.SequenceMatcher(None, stem.casefold(), condition.casefold()).ratio()


def _resembles(stem: str, condition: str) -> bool:
    """Whether a file's name is like a condition, as `mutants`, `mutnat` and `mut` are like `mutant`."""
    stem_words, words = (re.findall(r"[^\W_]+", name.casefold()) for name in (stem, condition))
    if not (stem_words and words):
        return False
    shorter, longer = sorted(("".join(stem_words), "".join(words)), key=len)
    begins_alike = len(shorter) >= 3 and longer.startswith(shorter)
    shares_words = set(words) <= set(stem_words) or set(stem_words) <= set(words)
    return begins_alike or shares_words or _likeness(shorter, longer) >= 0.75


class Penalties:
    """The penalties of all constraints: one term for each constraint in each condition where it applies.

    Attributes:
        probes: What a simulation has to give.
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        variables: Collection[str],
        conditions: Sequence[str],
        times: np.ndarray,
        start: float,
    ) -> None:
        self._variables, self._conditions = variables, list(conditions)
        self._grids = _Grids(constraints, np.asarray(times, float), start)
        terms = [
            self._term(constraint, condition)
            for constraint in constraints
            for condition in self._conditions_of(constraint)
        ]
        self._arrange(terms)

    def __call__(self, numbers: Array) -> Array:
        """Compute each term's penalty from one member's values of the probes."""
        numbers = jnp.asarray(numbers)
        values = jnp.concatenate([numbers, jnp.asarray(self._constants, numbers.dtype)])
        parts = [jnp.zeros(0, numbers.dtype)]
        for form, positions, levels, costs in self._groups:
            courses = ConstraintCourses(*(None if index is None else values[index] for index in positions))
            settings = jnp.asarray(levels, numbers.dtype), jnp.asarray(costs, numbers.dtype)
            parts.append(jax.vmap(functools.partial(penalty, form))(courses, *settings))
        return jnp.concatenate(parts)[self._order]

    def _source(self, operand: Operand, condition: str, place: str) -> _Source:
        if isinstance(operand, float) or operand == TIME:
            return operand
        if operand not in self._variables and "." in operand:
            condition, _, operand = operand.rpartition(".")
            if condition not in self._conditions or not condition:
                raise unknown("condition", condition, filter(None, self._conditions), place)
        if operand not in self._variables:
            raise unknown("variable", operand, self._variables, place)
        return condition, operand

    def _conditions_of(self, constraint: Constraint) -> list[str]:
        """Return the conditions where it applies, or [""] if every name has a prefix such as `mutant.`."""
        place, sides = constraint.place, constraint.inequality.sides
        operands = [*sides, *(constraint.substitute or constraint.inequality).sides]
        operands += [moment.name for moment in constraint.moments if moment]
        sources = [self._source(operand, "", place) for operand in operands]
        prefixes = [source[0] for source in sources if isinstance(source, tuple)]
        if not prefixes:
            raise InputError(f"{place}: it names no variable of the model")
        names = [""] if all(prefixes) else self._named_by(constraint.stem, place) or self._conditions
        if constraint.when != "at" or constraint.moments[0] == constraint.moments[1]:
            # `A < wt.A` says nothing of the condition wt itself.
            names = [name for name in names if len({self._source(side, name, place) for side in sides}) > 1]
        if not names:
            raise InputError(f"{place}: both sides of the inequality are the same")
        return names

    def _named_by(self, stem: str, place: str) -> list[str]:
        """Return the condition that a file is named after, if there is one."""
        alike = [name for name in self._conditions if name.casefold() == stem.casefold()]
        named = alike if len(alike) == 1 else [name for name in alike if name == stem]
        near = [name for name in self._conditions if _resembles(stem, name)]
        if near and not named and len(self._conditions) > 1:
            meant = max(near, key=lambda name: _likeness(stem, name))
            raise InputError(
                f"{place}: the file's name resembles the condition {meant!r}, but its constraints would hold "
                f"in every condition. Name it {meant}.prop for that one alone, or else unlike any condition."
            )
        return named

    def _term(self, constraint: Constraint, condition: str) -> _ConstraintTerm:
        crossings = [moment if moment and moment.name != TIME else None for moment in constraint.moments]
        when, cost = constraint.when, constraint.cost
        if when == "at":
            grids = [self._grids.at(moment) for moment in constraint.moments if moment]
            when = "everytime" if crossings[0] and crossings[0].everytime else when
        else:
            first, last = constraint.moments
            if crossings[0]:
                crossings[1], last = last, None  # a time that has passed by then does not end the interval
            grids = 2 * [self._grids.over(None if crossings[0] else first, None if crossings[1] else last)]
        operands = [
            *constraint.inequality.sides,
            *(constraint.substitute or constraint.inequality).sides,
            *(moment.name if moment else None for moment in crossings),
        ]
        # The operands come in pairs, and the two of a pair have the two grids.
        courses = [
            None if operand is None else (self._source(operand, condition, constraint.place), grid)
            for operand, grid in zip(operands, 3 * grids, strict=True)
        ]
        first_before, second_before = (bool(moment and moment.before) for moment in crossings)
        kind = "step" if cost.kind == "confidence" and cost.spread == 0 else cost.kind
        form = Form(when, (first_before, second_before), kind, constraint.inequality.strict)
        levels = [moment.level if moment else 0.0 for moment in crossings]
        cost_numbers = cost.weight, cost.least, cost.pmin, cost.pmax, cost.spread
        return _ConstraintTerm(form, courses, levels, cost_numbers)

    def _arrange(self, terms: list[_ConstraintTerm]) -> None:
        """Lay out the probes, then the constants, and find where each term's courses lie among them."""
        grids_of: dict[_Source, dict[int, np.ndarray]] = defaultdict(dict)
        for source, grid in (course for term in terms for course in term.courses if course):
            grids_of[source][id(grid)] = grid  # terms share their grids, and each is merged only once
        times = {
            source: np.zeros(1) if isinstance(source, float) else np.unique(np.concatenate([*grids.values()]))
            for source, grids in grids_of.items()
        }
        probed = [source for source in times if isinstance(source, tuple)]
        others = [source for source in times if not isinstance(source, tuple)]
        sizes = [len(times[source]) for source in (*probed, *others)]
        offsets = dict(zip((*probed, *others), np.cumsum([0, *sizes]), strict=False))
        condition, variable = np.repeat(np.array(probed, str).reshape(-1, 2), sizes[: len(probed)], axis=0).T
        time = np.concatenate([np.zeros(0), *(times[source] for source in probed)])
        self.probes = Probes(condition, time, variable, np.zeros(len(time), int))
        constants = [times[source] if source == TIME else source for source in others]
        self._constants = np.hstack([np.zeros(0), *constants])

        def positions(source: _Source, grid: np.ndarray) -> np.ndarray:
            return offsets[source] + np.minimum(np.searchsorted(times[source], grid), len(times[source]) - 1)

        # Terms of one form, with courses of the same lengths, are computed together.
        alike = defaultdict(list)
        for number, term in enumerate(terms):
            alike[term.form, *(course and len(course[1]) for course in term.courses)].append(number)
        self._order = np.argsort([number for numbers in alike.values() for number in numbers]).astype(int)
        self._groups = []
        for numbers in alike.values():
            forms, courses, levels, costs = zip(*(terms[number] for number in numbers), strict=True)
            places = [
                np.stack([positions(*course) for course in column]) if column[0] else None
                for column in zip(*courses, strict=True)
            ]
            self._groups.append((forms[0], places, np.array(levels), np.array(costs)))


class _Grids:
    """The times at which constraints are checked."""

    def __init__(self, constraints: Sequence[Constraint], times: np.ndarray, start: float) -> None:
        for constraint in constraints:
            _check_times(constraint, start)
        known = np.unique(np.r_[start, times, stated_times(constraints)])
        self._known = known[np.isfinite(known)]
        self._start, self._end = start, float(self._known[-1])
        self._shared_grid = functools.cache(self._grid)  # constraints with the same ends get the same array
        for constraint in constraints:
            if self._end == start and len(_timed_moments(constraint)) < 2:
                raise InputError(
                    f"{constraint.place}: nothing says how long to simulate. Give the problem data or "
                    "`times`, or the constraint an interval, as in 'between 0, 10'"
                )

    def at(self, moment: Moment) -> np.ndarray:
        """Return the moment's one time, or a grid of the whole simulation if it is a crossing."""
        if moment.name != TIME:
            return self.over(None, None)
        earlier = _JUST_BEFORE * (moment.level - self._start) if moment.before else 0
        return np.array([moment.level - earlier])

    def over(self, first: Moment | None, last: Moment | None) -> np.ndarray:
        """Return the grid between two times. None stands for the start or the end of the simulation."""
        return self._shared_grid(first.level if first else self._start, last.level if last else self._end)

    def _grid(self, first: float, last: float) -> np.ndarray:
        if first == last:
            return np.array([first])
        # Steps differ by powers of two, so that overlapping intervals share their points.
        span = self._end - self._start
        step = span / GRID_POINTS / 2.0 ** round(math.log2(span / (last - first)))
        lowest, highest = ((end - self._start) // step for end in (first, last))
        even = self._start + step * (lowest + np.arange(highest - lowest + 1))
        # A point that misses a known time only by rounding would cost the solver a tiny step.
        following = np.searchsorted(self._known, even - 1e-6 * step).clip(0, len(self._known) - 1)
        grid = np.union1d(even[abs(even - self._known[following]) > 1e-6 * step], self._known)
        grid = grid[(first <= grid) & (grid <= last)]
        return np.pad(grid, (0, -len(grid) % 128), mode="edge")  # grids of one length share their code


def _check_times(constraint: Constraint, start: float) -> None:
    timed = _timed_moments(constraint)
    for moment in timed:
        if moment.level < start:
            raise InputError(
                f"{constraint.place}: the time {moment.level:g} is before the model's start, t0 = {start:g}"
            )
        if math.isinf(moment.level) and (constraint.when != "at" or moment.before):
            raise InputError(
                f"{constraint.place}: the steady state can only be checked by itself, with 'at inf'"
            )
    if constraint.when != "at" and len(timed) == 2 and timed[0].level > timed[1].level:
        raise InputError(f"{constraint.place}: the interval ends at {timed[1].level:g}, before it begins")
