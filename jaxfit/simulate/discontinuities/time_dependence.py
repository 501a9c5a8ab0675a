"""How one stage of a model depends on time: when it next switches, and whether it may hide a pulse.

A switch is a comparison or a `floor` whose operands depend on time and not on the state. Between two
switches most such operands are straight lines, or invertible functions of one. So the next switch is known in
closed form, however often the model repeats itself. The other comparisons are sampled and bisected.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfit.core.safe_derivatives import safely
from jaxfit.simulate.discontinuities.instants import rounding
from jaxfit.simulate.discontinuities.inverses import inverse_of
from jaxfit.simulate.discontinuities.time_graph import (
    COMPARISONS,
    KINKS,
    GraphArrays,
    GraphOperation,
    GraphValue,
    TimeGraph,
    Variation,
)

_SAMPLES, _BISECTIONS = 16, 48
_SAME_ROOT = 1e4  # roundings, within which Newton's method and bisection have found one root
_WITHOUT_PULSES = ("exp", "sin", "cos")
_SLOPES = {"sin": jnp.cos, "cos": jnp.sin}  # but for the sign


class TimeLine(NamedTuple):
    offset: Array  # its value at time 0
    slope: Array

    def reaches(self, level: Any) -> Array:
        """The time at which it has that value; infinite if it is flat."""
        return jnp.where(
            self.slope != 0, (level - self.offset) / jnp.where(self.slope != 0, self.slope, 1), jnp.inf
        )


class TimeDependence:
    """The analysis of a function of `(t, y, piece, args)` that gives rates, then any conditions of events.

    Args:
        only_kinks: Whether the model has seen to its own jumps, as one from a file has.

    Attributes:
        switches: The operations that jump, and one for the centre of each smooth pulse or ramp.
        moves: Whether the time of a switch can depend on the parameters.
        searches: Whether some switch has no closed form, so that `next_switch` looks only so far ahead.
        may_hide_pulse: Whether the model may be flat at all stages of a step, and not so between them.
        out_of_reach: The switches within loops of unknown length, whose times cannot be found.
    """

    def __init__(self, function: Callable[..., Any], shapes: Sequence[tuple], only_kinks: bool) -> None:
        self._function, self._shapes, self._only_kinks = function, shapes, only_kinks
        self._by_type: dict[Any, _Switches] = {}
        found = self._found
        self.switches, self.searches = found.switches, bool(found.sampled)
        self.moves = bool(found.moving)
        self.may_hide_pulse = found.may_hide_pulse
        loops = (
            op for op in found.graph.needed_for(found.graph.results) if op.name == "while" and op.varying
        )
        self.hidden_switches = [jump for loop in loops for jump in found.graph.jumps_within(loop)]

    @property
    def _found(self) -> "_Switches":
        """In the present precision."""
        dtype = jnp.result_type(float)
        if dtype not in self._by_type:
            graph = TimeGraph(self._function, *(jax.ShapeDtypeStruct(shape, dtype) for shape in self._shapes))
            self._by_type[dtype] = _Switches(graph, self._only_kinks)
        return self._by_type[dtype]

    def next_switch(self, t: Array, span: Array, reach: Array, piece: Array, args: Array) -> Array:
        """The first switch after `t` within the piece of the inputs, or infinity. It has no derivative.

        If the model `searches`, the result is at most `t + reach`. `span` is the length of the simulation.
        """
        found = self._found
        roots = found.roots(found.solved, t, span, piece, args)
        first = jnp.min(jnp.where(roots > t, roots, jnp.inf), initial=jnp.inf)
        return jnp.minimum(first, found.search(t, reach, piece, args)) if self.searches else first

    def moving_times(
        self, t: Array, span: Array, stop: Array, width: Array, piece: Array, args: Array
    ) -> tuple[Array, Array]:
        """Times that depend on `args`, and a flag for each that is a switch at `stop`.

        There is no switch between `t` and `stop`, and times within `width` of each other are the same.
        """
        found = self._found
        solved = [switch for switch in found.solved if switch in found.moving]
        sampled = [switch for switch in found.sampled if switch in found.moving]
        roots = safely(functools.partial(found.roots, solved))(t, span, piece, args)
        estimates = found.newton_roots(sampled, stop - width, piece, args)
        here = [abs(roots - stop) <= width, abs(estimates - stop) <= _SAME_ROOT * width]
        return jnp.concatenate([roots, estimates]), jnp.concatenate(here)


class _Switches:
    def __init__(self, graph: TimeGraph, only_kinks: bool) -> None:
        self.graph, results = graph, graph.results[:1] if only_kinks else graph.results
        jumping = [operation for operation in graph.needed_for(results) if operation.jumps]
        self.switches = [switch for switch in jumping if switch.origin in KINKS or not only_kinks]
        self.moving = {switch for switch in self.switches if switch.outputs[0].reads_parameters}
        bends = _bends_in(graph)
        self.may_hide_pulse = _may_hide_pulse(bends)
        if self.may_hide_pulse:
            self.switches += _add_centres(graph, bends)
        self.solved = [switch for switch in self.switches if _has_closed_form(switch)]
        self.sampled = [switch for switch in self.switches if not _has_closed_form(switch)]

    def _given(self, t: Array, piece: Array, args: Array) -> GraphArrays:
        return GraphArrays(zip(self.graph.arguments, (t, None, piece, args), strict=True))

    def _needed(self, switches: Sequence[GraphOperation]) -> list[GraphOperation]:
        return self.graph.needed_for(switch.outputs[0] for switch in switches)

    def _arrays(self, switches: Sequence[GraphOperation], t: Array, piece: Array, args: Array) -> GraphArrays:
        arrays = self._given(t, piece, args)
        for operation in self._needed(switches):
            arrays.compute(operation)
        return arrays

    def roots(
        self, switches: Sequence[GraphOperation], t: Array, span: Array, piece: Array, args: Array
    ) -> Array:
        """The times at which the switches would jump, if all stayed on the branch that it is on after `t`."""
        # At the very start, a curve may lie on its level, and rounding would choose the branch.
        nudged = t + 1e-2 * rounding(span) * (t == 0)
        expansion = _Expansion(self._given(nudged, piece, args), self.graph.arguments[0], t)
        for operation in self._needed(switches):
            expansion.compute(operation)
        roots = (root.ravel() for switch in switches for root in expansion.roots(switch))
        return jnp.concatenate([jnp.zeros(0, t.dtype), *roots])

    def search(self, t: Array, reach: Array, piece: Array, args: Array) -> Array:
        """The first jump of a sampled switch within `reach` after `t`, or else the end of that range."""

        @jax.jit
        def outcomes(time: Array) -> list[Array]:
            arrays = self._arrays(self.sampled, time, piece, args)
            return [arrays[switch.outputs[0]] for switch in self.sampled]

        def has_jumped(time: Array) -> Array:
            # A NaN differs from itself.
            pairs = zip(outcomes(time), present, strict=True)
            return jnp.stack([jnp.any((new != old) & (old == old)) for new, old in pairs]).any()

        def halved(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            middle = (bracket[0] + bracket[1]) / 2
            past = has_jumped(middle)
            return (jnp.where(past, bracket[0], middle), jnp.where(past, middle, bracket[1])), None

        present, gap = outcomes(t + 1e-2 * rounding(reach) * (t == 0)), reach / _SAMPLES
        samples = t + gap * jnp.arange(1, _SAMPLES + 1, dtype=t.dtype)
        high = jnp.min(jnp.where(jax.vmap(has_jumped)(samples), samples, samples[-1]))
        return lax.scan(halved, (high - gap, high), length=_BISECTIONS)[0][1]

    def newton_roots(self, switches: Sequence[GraphOperation], t: Array, piece: Array, args: Array) -> Array:
        """One step of Newton's method from `t`. Next to a root, it has that root's derivative."""

        def gaps(t: Array, args: Array) -> Array:
            arrays, parts = self._arrays(switches, t, piece, args), [jnp.zeros(0, t.dtype)]
            for x, *others in map(arrays.inputs, switches):
                parts.append(jnp.ravel(x - (others[0] if others else jnp.round(x))))
            return jnp.concatenate(parts)

        values, slopes = jax.jvp(lambda t: safely(gaps)(t, args), (t,), (jnp.ones_like(t),))
        slopes = lax.stop_gradient(slopes)
        return jnp.where(abs(slopes) > 0, t - values / jnp.where(abs(slopes) > 0, slopes, 1), jnp.inf)


class _Expansion:
    """The arrays of a graph just after the time `t`, and the line of each that is linear.

    A switch between lines is decided by its root, so that rounding cannot put it on the wrong side.
    """

    def __init__(self, arrays: GraphArrays, time: GraphValue, t: Array) -> None:
        self.arrays, self.t = arrays, t
        self._lines = {time: TimeLine(jnp.zeros_like(t), jnp.ones_like(t))}

    def _line(self, value: GraphValue) -> TimeLine:
        if value.variation:
            return self._lines[value]
        return TimeLine(self.arrays[value], jnp.zeros(value.aval.shape, value.aval.dtype))

    def _gap(self, comparison: GraphOperation) -> TimeLine:
        a, b = map(self._line, comparison.inputs)
        return TimeLine(a.offset - b.offset, a.slope - b.slope)

    def compute(self, operation: GraphOperation) -> None:
        arrays, result = self.arrays, operation.outputs[0]
        arrays.compute(operation)
        if result.variation == Variation.LINEAR:
            self._add_lines(operation)
        elif operation.jumps and _is_between_lines(operation) and operation.name == "floor":
            line, whole = self._line(operation.inputs[0]), arrays[result]
            above, below = (self._side(line, level) for level in (whole + 1, whole))
            arrays[result] = jnp.where(above > 0, whole + 1, jnp.where(below < 0, whole - 1, whole))
        elif operation.jumps and _is_between_lines(operation):
            side = self._side(self._gap(operation), 0)
            arrays[result] = jnp.where(side != 0, operation(side, jnp.zeros_like(side))[0], arrays[result])

    def _side(self, line: TimeLine, level: Any) -> Array:
        """1 if the line is above the level just after `t`, -1 if it is below, and 0 if it never meets it."""
        root, direction = line.reaches(level), jnp.sign(line.slope)
        return jnp.where(jnp.isfinite(root), jnp.where(root <= self.t, direction, -direction), 0)

    def _add_lines(self, operation: GraphOperation) -> None:
        given, places = self.arrays.inputs(operation), operation.varying

        def linear(*varying: Array) -> list[Array]:
            new = dict(zip(places, varying, strict=True))
            return operation(*(new.get(place, array) for place, array in enumerate(given)))

        offsets, slopes = zip(*(self._lines[operation.inputs[place]] for place in places), strict=True)
        self._lines.update(
            zip(operation.outputs, map(TimeLine, *jax.jvp(linear, offsets, slopes)), strict=True)
        )

    def roots(self, switch: GraphOperation) -> list[Array]:
        if switch.name == "floor":
            whole = self.arrays[switch.outputs[0]]
            return [root for level in (whole, whole + 1) for root in self._reaches(switch.inputs[0], level)]
        if _is_between_lines(switch):
            return [self._gap(switch).reaches(0)]
        [place] = switch.varying
        return self._reaches(switch.inputs[place], self.arrays[switch.inputs[1 - place]])

    def _reaches(self, value: GraphValue, level: Array) -> list[Array]:
        if value.variation != Variation.CURVED:
            return [self._line(value).reaches(level)]
        operation: Any = value.operation
        operands = self.arrays.inputs(operation)
        if operation.name == "select_n":
            return [
                jnp.where(operands[0] == place - 1, root, jnp.inf)
                for place in operation.varying
                for root in self._reaches(operation.inputs[place], level)
            ]
        inverse: Any = inverse_of(operation)
        inner = operation.inputs[operation.varying[0]]
        return [root for solution in inverse(level, *operands) for root in self._reaches(inner, solution)]


def _is_between_lines(switch: GraphOperation) -> bool:
    return all(value.variation != Variation.CURVED for value in switch.inputs)


def _has_closed_form(switch: GraphOperation) -> bool:
    if _is_between_lines(switch):
        return True
    return len(switch.varying) == 1 and _is_invertible(switch.inputs[switch.varying[0]])


def _is_invertible(value: GraphValue, depth: int = 12) -> bool:
    """The solutions multiply with each operation, so `depth` limits how many are undone."""
    if value.variation != Variation.CURVED:
        return True
    operation: Any = value.operation
    if not depth or (operation.name != "select_n" and inverse_of(operation) is None):
        return False
    return all(_is_invertible(operand, depth - 1) for operand in operation.inputs)


def _bends_in(graph: TimeGraph) -> list[GraphOperation]:
    rates, *conditions = graph.results
    # Conditions are watched within each step, so only the curves of time itself matter there.
    in_conditions = (op for op in graph.needed_for(conditions) if not op.outputs[0].reads_state)
    return [op for op in dict.fromkeys([*graph.needed_for([rates]), *in_conditions]) if _bends(op)]


def _may_hide_pulse(bends: Sequence[GraphOperation]) -> bool:
    """Lines cannot, nor can one exponential or sine of a line: a step's stages see any such change."""
    if len(bends) != 1:
        return bool(bends)
    return bends[0].name not in _WITHOUT_PULSES or bends[0].outputs[0].aval.size > 1


def _add_centres(graph: TimeGraph, bends: Sequence[GraphOperation]) -> list[GraphOperation]:
    """Switches that only make the solver stop where a smooth pulse may lie, however narrow it is.

    A bell or a sigmoid lies where a line such as `t - 60` is zero. A power or another function of a sine has
    its peaks where the sine has.
    """
    bends = [bend for bend in bends if not bend.outputs[0].reads_state]
    sharpened = set(graph.needed_for(value for bend in bends for value in bend.inputs))
    centres: dict[tuple[GraphValue, Callable[[Array], Array]], None] = {}
    for bend in bends:
        for line in bend.inputs:
            if line.variation != Variation.LINEAR or line.aval.dtype.kind != "f":
                continue
            if bend.name not in _SLOPES and line.operation:
                centres[line, jnp.positive] = None
            elif bend.name in _SLOPES and bend in sharpened:
                centres[line, _SLOPES[bend.name]] = None
    return [graph.add_zero_crossing(*centre) for centre in centres]


def _bends(operation: GraphOperation) -> bool:
    """Whether it is not linear in time, and is no switch either."""
    if not operation.varying or operation.is_linear or operation.jumps:
        return False
    is_test_for_nan = operation.name in COMPARISONS and operation.inputs[0] is operation.inputs[1]
    return not is_test_for_nan and operation.name != "is_finite"
