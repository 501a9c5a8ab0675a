"""How one stage of a model depends on time: when it next switches, and whether it may hide a pulse.

A switch is a comparison or a `floor` whose operands depend on time and not on the state. Between two
switches most such operands are straight lines, or invertible functions of one. So the next switch is known in
closed form, however often the model repeats itself. The other comparisons are sampled and bisected.

A *pulse* is smooth, but may be so narrow that it lies between the stages of a step, which then misses it.
Any *nonlinear* function of time may make one. The solver is made to stop at the centre of each candidate.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.core.safe_derivatives import safely
from jaxfit.simulate.discontinuities.chords import bisect
from jaxfit.simulate.discontinuities.instants import rounding
from jaxfit.simulate.discontinuities.inverses import inverse_of
from jaxfit.simulate.discontinuities.time_graph import (
    KINKS,
    GraphArrays,
    GraphOperation,
    GraphValue,
    TimeGraph,
    Variation,
)

_SAMPLES, _BISECTIONS = 16, 48  # in one search for a switch without a closed form
_SAME_ROOT = 1e4  # in roundings of the time: within this, Newton's method and bisection have found one root
_MAX_INVERSIONS = 12  # operations that are undone for one switch; the solutions multiply with each
_NO_STATE = None  # stands for the state, which no switch reads
_WITHOUT_PULSES = ("exp", "sin", "cos")
_ZERO_AT_PEAKS = {"sin": jnp.cos, "cos": jnp.sin}  # for each wave, a function that is zero at its peaks


class _Line(NamedTuple):
    """A linear function of the time."""

    offset: Array  # its value at time 0
    slope: Array

    def reaches(self, level: Any) -> Array:
        """The time at which it has that value. This is infinite if the line is flat."""
        is_sloped = self.slope != 0
        return jnp.where(is_sloped, (level - self.offset) / jnp.where(is_sloped, self.slope, 1), jnp.inf)


class TimeDependence:
    """The switches of one stage of a model.

    Args:
        graph: The graph of a function of `(t, y, piece, args)` that gives the rates, and then any conditions
            of events. Like the graph, this object serves only the precision in which that was traced.
        only_kinks: Whether the model lists its own jumps, as one from a file does.

    Attributes:
        has_switches: Whether any operation jumps, or marks the centre of a smooth pulse or ramp.
        moves: Whether the time of a switch can depend on the parameters.
        searches: Whether some switch has no closed form, so that `next_switch` looks only so far ahead.
        may_hide_pulse: Whether the model may be flat at all stages of a step, and not so between them.
        hidden_switches: The switches within loops of unknown length, whose times cannot be found.
    """

    def __init__(self, graph: TimeGraph, only_kinks: bool) -> None:
        self._graph, results = graph, graph.results[:1] if only_kinks else graph.results
        jumping = [operation for operation in graph.needed_for(results) if operation.jumps]
        switches = [switch for switch in jumping if switch.origin in KINKS or not only_kinks]
        # The centre of a pulse is no jump, so the derivative of its time does not matter.
        self._moving = {switch for switch in switches if switch.outputs[0].reads_parameters}
        nonlinear = _nonlinear_operations(graph)
        self.may_hide_pulse = _may_hide_pulse(nonlinear)
        if self.may_hide_pulse:
            switches += _add_centres(graph, nonlinear)
        # The time of a switch is either solved for in closed form, or found by sampling.
        self._solved = [switch for switch in switches if _has_closed_form(switch)]
        self._sampled = [switch for switch in switches if not _has_closed_form(switch)]
        self.has_switches, self.moves, self.searches = bool(switches), bool(self._moving), bool(self._sampled)
        self.hidden_switches = _hidden_switches(graph)

    def next_switch(self, t: Array, span: Array, reach: Array, piece: Array, args: Array) -> Array:
        """The first switch after `t` within the piece of the inputs, or infinity. It has no derivative.

        If the model `searches`, the result is at most `t + reach`. `span` is the length of the simulation.
        """
        roots = self._roots(self._solved, t, span, piece, args)
        first = jnp.min(jnp.where(roots > t, roots, jnp.inf), initial=jnp.inf)
        return jnp.minimum(first, self._search(t, reach, piece, args)) if self.searches else first

    def moving_times(
        self, t: Array, span: Array, stop: Array, width: Array, piece: Array, args: Array
    ) -> tuple[Array, Array]:
        """The switch times that depend on `args`, with their derivatives, and whether each lies at `stop`.

        There must be no switch between `t` and `stop`. Times within `width` of each other are the same.
        """
        solved = [switch for switch in self._solved if switch in self._moving]
        sampled = [switch for switch in self._sampled if switch in self._moving]
        roots = safely(functools.partial(self._roots, solved))(t, span, piece, args)
        estimates = self._newton_roots(sampled, stop - width, piece, args)
        is_at_stop = [abs(roots - stop) <= width, abs(estimates - stop) <= _SAME_ROOT * width]
        return jnp.concatenate([roots, estimates]), jnp.concatenate(is_at_stop)

    def _roots(
        self, switches: Sequence[GraphOperation], t: Array, span: Array, piece: Array, args: Array
    ) -> Array:
        """The times at which switches with a closed form would jump, if no other jumped after `t`."""
        expansion = _Expansion(self._graph.arguments[0], t)
        self._graph.evaluate(switches, _off_zero(t, span), _NO_STATE, piece, args, into=expansion)
        roots = (root.ravel() for switch in switches for root in expansion.roots(switch))
        return jnp.concatenate([jnp.zeros(0, t.dtype), *roots])

    def _search(self, t: Array, reach: Array, piece: Array, args: Array) -> Array:
        """The first jump of a sampled switch within `reach` after `t`, or else the end of that range."""

        @jax.jit
        def outcomes(time: Array) -> list[Array]:
            arrays = self._graph.evaluate(self._sampled, time, _NO_STATE, piece, args)
            return [arrays[switch.outputs[0]] for switch in self._sampled]

        def has_jumped(time: Array) -> Array:
            pairs = zip(outcomes(time), first_outcomes, strict=True)
            # `old == old` leaves out a NaN, which would differ from itself.
            return jnp.stack([jnp.any((new != old) & (old == old)) for new, old in pairs]).any()

        first_outcomes, spacing = outcomes(_off_zero(t, reach)), reach / _SAMPLES
        samples = t + spacing * jnp.arange(1, _SAMPLES + 1, dtype=t.dtype)
        high = jnp.min(jnp.where(jax.vmap(has_jumped)(samples), samples, samples[-1]))
        _, high = bisect(has_jumped, (high - spacing, high), _BISECTIONS)
        return high

    def _newton_roots(self, switches: Sequence[GraphOperation], t: Array, piece: Array, args: Array) -> Array:
        """One step of Newton's method from `t`, for each switch. Next to a root, it has its derivative."""

        def gaps(t: Array, args: Array) -> Array:
            arrays = self._graph.evaluate(switches, t, _NO_STATE, piece, args)
            parts = [jnp.zeros(0, t.dtype)]
            for left, *right in map(arrays.inputs, switches):  # a `floor` has no second operand
                parts.append(jnp.ravel(left - (right[0] if right else jnp.round(left))))
            return jnp.concatenate(parts)

        values, slopes = jax.jvp(lambda t: safely(gaps)(t, args), (t,), (jnp.ones_like(t),))
        slopes = lax.stop_gradient(slopes)
        return jnp.where(abs(slopes) > 0, t - values / jnp.where(abs(slopes) > 0, slopes, 1), jnp.inf)


def _off_zero(t: Array, scale: Array) -> Array:
    """Move the time 0 slightly on. A curve may start on its threshold, where rounding would pick the side."""
    return t + 1e-2 * rounding(scale) * (t == 0)


class _Expansion(GraphArrays):
    """The arrays of a graph just after the time `t`, and the line of each that is linear in the time.

    A switch between lines is decided by its root, so that rounding cannot put it on the wrong side.
    """

    def __init__(self, time: GraphValue, t: Array) -> None:
        self._t, self._lines = t, {time: _Line(jnp.zeros_like(t), jnp.ones_like(t))}

    def _line(self, value: GraphValue) -> _Line:
        if value.variation:
            return self._lines[value]
        return _Line(self[value], jnp.zeros(value.aval.shape, value.aval.dtype))

    def _gap(self, comparison: GraphOperation) -> _Line:
        left, right = map(self._line, comparison.inputs)
        return _Line(left.offset - right.offset, left.slope - right.slope)

    def compute(self, operation: GraphOperation) -> None:
        super().compute(operation)
        result = operation.outputs[0]
        if result.variation == Variation.LINEAR:
            self._add_lines(operation)
        elif operation.jumps and _is_between_lines(operation) and operation.name == "floor":
            line, whole = self._line(operation.inputs[0]), self[result]
            above, below = (self._side(line, level) for level in (whole + 1, whole))
            self[result] = jnp.where(above > 0, whole + 1, jnp.where(below < 0, whole - 1, whole))
        elif operation.jumps and _is_between_lines(operation):
            side = self._side(self._gap(operation), 0)
            self[result] = jnp.where(side != 0, operation(side, jnp.zeros_like(side))[0], self[result])

    def _side(self, line: _Line, level: Any) -> Array:
        """1 if the line is above the level just after `t`, -1 if it is below, and 0 if it never meets it."""
        root, direction = line.reaches(level), jnp.sign(line.slope)
        return jnp.where(jnp.isfinite(root), jnp.where(root <= self._t, direction, -direction), 0)

    def _add_lines(self, operation: GraphOperation) -> None:
        """Find the lines of a linear operation's results, by differentiating it at the time 0."""
        operands, positions = self.inputs(operation), operation.varying

        def of_varying(*varying: Array) -> list[Array]:
            replaced = dict(enumerate(operands)) | dict(zip(positions, varying, strict=True))
            return operation(*replaced.values())

        offsets, slopes = zip(*(self._lines[operation.inputs[index]] for index in positions), strict=True)
        lines = map(_Line, *jax.jvp(of_varying, offsets, slopes))
        self._lines.update(zip(operation.outputs, lines, strict=True))

    def roots(self, switch: GraphOperation) -> list[Array]:
        """The times at which a switch with a closed form may jump. Some may be past, or no true roots."""
        if switch.name == "floor":
            whole = self[switch.outputs[0]]
            return [root for level in (whole, whole + 1) for root in self._reaches(switch.inputs[0], level)]
        if _is_between_lines(switch):
            return [self._gap(switch).reaches(0)]
        [position] = switch.varying
        return self._reaches(switch.inputs[position], self[switch.inputs[1 - position]])

    def _reaches(self, value: GraphValue, level: Array) -> list[Array]:
        """The times at which a value has that level. Its operations are undone until a line is left."""
        if value.variation != Variation.CURVED:
            return [self._line(value).reaches(level)]
        operation: Any = value.operation
        operands = self.inputs(operation)
        if operation.name == "select_n":  # the first operand chooses one of the others
            return [
                jnp.where(operands[0] == position - 1, root, jnp.inf)
                for position in operation.varying
                for root in self._reaches(operation.inputs[position], level)
            ]
        inverse: Any = inverse_of(operation)
        inner = operation.inputs[operation.varying[0]]
        return [root for solution in inverse(level, *operands) for root in self._reaches(inner, solution)]


def _hidden_switches(graph: TimeGraph) -> list[GraphOperation]:
    """The jumps in time within `while` loops. Kinks are left out, as the error control copes with them."""
    loops = [loop for loop in graph.needed_for(graph.results) if loop.name == "while" and loop.varying]
    operations = [operation for loop in loops for operation in graph.body_of(loop)]
    return [operation for operation in operations if operation.jumps and operation.origin not in KINKS]


def _is_between_lines(switch: GraphOperation) -> bool:
    return all(value.variation != Variation.CURVED for value in switch.inputs)


def _has_closed_form(switch: GraphOperation) -> bool:
    if _is_between_lines(switch):
        return True
    return len(switch.varying) == 1 and _is_invertible(switch.inputs[switch.varying[0]])


def _is_invertible(value: GraphValue, depth: int = _MAX_INVERSIONS) -> bool:
    """Whether at most `depth` operations, which can all be undone, lead from a line to the value."""
    if value.variation != Variation.CURVED:
        return True
    operation: Any = value.operation
    if not depth or (operation.name != "select_n" and inverse_of(operation) is None):
        return False
    return all(_is_invertible(operand, depth - 1) for operand in operation.inputs)


def _nonlinear_operations(graph: TimeGraph) -> list[GraphOperation]:
    rates, *conditions = graph.results
    # Conditions are watched within each step, so only the curves of time itself matter there.
    in_conditions = (op for op in graph.needed_for(conditions) if not op.outputs[0].reads_state)
    return list(filter(_is_nonlinear, dict.fromkeys([*graph.needed_for([rates]), *in_conditions])))


def _is_nonlinear(operation: GraphOperation) -> bool:
    """Whether it is not linear in time, and is no switch either."""
    if not operation.varying or operation.is_linear or operation.jumps:
        return False
    return not operation.is_test_for_nan and operation.name != "is_finite"


def _may_hide_pulse(nonlinear: Sequence[GraphOperation]) -> bool:
    """Lines cannot hide a pulse, nor can one exponential or sine of a line: a step's stages see those."""
    if len(nonlinear) != 1:
        return bool(nonlinear)
    return nonlinear[0].name not in _WITHOUT_PULSES or nonlinear[0].outputs[0].aval.size > 1


def _add_centres(graph: TimeGraph, nonlinear: Sequence[GraphOperation]) -> list[GraphOperation]:
    """Add switches that only make the solver stop where a smooth pulse may lie, however narrow it is.

    A bell or a sigmoid lies where a line such as `t - 60` is zero. A power or another function of a sine has
    its peaks where the sine has.
    """
    curves = [operation for operation in nonlinear if not operation.outputs[0].reads_state]
    inner_operations = set(graph.needed_for(value for curve in curves for value in curve.inputs))
    centres: list[tuple[GraphValue, Callable[[Array], Array]]] = []  # where a function of a line is zero
    for curve in curves:
        for line in curve.inputs:
            if line.variation != Variation.LINEAR or line.aval.dtype.kind != "f":
                continue
            if curve.name not in _ZERO_AT_PEAKS and line.operation:  # a line other than the time itself
                centres.append((line, jnp.positive))
            elif curve.name in _ZERO_AT_PEAKS and curve in inner_operations:
                centres.append((line, _ZERO_AT_PEAKS[curve.name]))
    return [graph.add_zero_crossing(*centre) for centre in dict.fromkeys(centres)]
