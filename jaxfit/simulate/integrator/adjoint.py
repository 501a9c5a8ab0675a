"""The program that takes the cotangents of a stage's outputs back to its start: a discrete adjoint.

Its cost does not depend on the number of parameters. A job has two phases:

1. It runs as in `forward`, but writes no outputs. Before each `Transition` it appends an entry to a tape,
   with the fields that the transition reads. It also carries one tangent, along a direction in which all
   parameters change, so that the steps are short enough for derivatives too.
2. After its last output it `is_reversing`. Each round ends by restoring the fields from the tape's last
   entry, and naming its transition in `to_undo`. The next round *undoes* that transition, and any outputs
   within it: it takes the cotangents from after the transition to before it. The job is done when the tape
   is empty.

The cotangent of a field `x` is `bar_x`. A step's outputs and its crossing are interpolated from values within
the step, such as its stages. While the step is undone, `sum_x` adds up their cotangents of such a value `x`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Fetch, Lane, Move, Program, Row
from jaxfit.simulate.integrator.forward import Action, Forward, Transition
from jaxfit.simulate.integrator.integrate import Integration, record_output
from jaxfit.simulate.relative_reads import RelativeReads

_NO_TRANSITION = -1


class Adjoint(Forward):
    """The cotangents of a job's outputs are the rows of the table `seeds`, from its `first_seed` on."""

    def __init__(self, integration: Integration, reads: RelativeReads, tape_rows: int) -> None:
        super().__init__(integration, reads)
        self._tape_rows = tape_rows
        self._taped = ["t", "y", "stop", "earliest", "latest", "piece_number"]
        for group in (self.events, self.saltation):
            if group:
                self._taped += group.taped
        self._carried = ["y", "args"]  # the fields that have a `bar_`
        self._within_step = ["y", "rate", *integration.stage_names]  # those that have a `sum_`
        if self.has_moving_times:
            self._carried += ["t", "switch_times"]
            self._within_step += ["t", "h_taken"]

    def program(self) -> Program:
        def is_done(lane: Lane) -> Array:
            return (lane.failure != Failure.NONE) | (lane.is_reversing & (lane.tape_length == 0))

        results = ["failure", *(f"bar_{name}" for name in self._carried if name != "t")]
        return Program(self.begin, self.moves(), is_done, results, private=("tape",))

    def begin_pass(self, job: Lane) -> Changes:
        fields = super().begin_pass(job)
        # `like` has an array of the right shape and type for each name that gets a cotangent.
        like = vars(job) | fields | dict.fromkeys(self.integration.stage_names, job.y0)
        like["h_taken"] = fields["h"]
        return fields | {
            **{f"bar_{name}": jnp.zeros_like(like[name]) for name in self._carried},
            **{f"sum_{name}": jnp.zeros_like(like[name]) for name in self._within_step},
            "is_reversing": jnp.array(False),
            "tape_length": jnp.int32(0),
            "entry": jnp.zeros_like(self._tape_entry(Lane(**fields), Transition.STEP, fields["h"])),
            "to_undo": jnp.int32(_NO_TRANSITION),  # the transition of `entry`, the tape's last row
            "seed": jnp.zeros_like(job.y0),  # the cotangent of the output at `next_time`
        }

    def moves_before_step(self) -> list[Move]:
        """The first half of a round. It ends with the turn from the first phase to the second."""

        def has_finished_forward(lane: Lane) -> Array:
            is_final = ~lane.is_reversing & (lane.is_checked if self.refinement else True)
            return is_final & (lane.failure == Failure.NONE) & jnp.isnan(lane.next_time)

        def has_output_at_end(lane: Lane) -> Array:
            return _has_output_to_undo(lane) & (lane.to_undo == _NO_TRANSITION)

        return [
            *super().moves_before_step(),
            Move(has_finished_forward, lambda lane: {"is_reversing": True} | _earlier_output(lane)),
            Move(has_output_at_end, _undo_output_at_end, repeats=True),
        ]

    def moves(self) -> list[Move]:
        """The moves of `Forward`, and then those that undo a transition and restore the one before it."""

        def has_entries(lane: Lane) -> Array:
            return lane.is_reversing & (lane.tape_length > 0)

        def undoing(transition: Transition, action: Action) -> Move:
            return Move(lambda lane: lane.to_undo == transition, action)

        def has_output_in_step(lane: Lane) -> Array:
            return _undoes_step(lane) & _has_output_to_undo(lane)

        moves = [*super().moves(), Move(has_output_in_step, self._undo_output, repeats=True)]
        if self.crossings:
            moves.append(undoing(Transition.CROSSING, self._undo_crossing))
        moves.append(Move(_undoes_step, self._undo_step))
        if self.events:
            moves.append(undoing(Transition.EVENT, self._undoing_jump(self.events.fire)))
        if self.consistency:
            moves.append(undoing(Transition.CONSISTENCY, self._undoing_jump(self.consistency.solution)))
        if self.saltation:
            moves.append(undoing(Transition.SALTATION, self._undoing_jump(self.saltation.apply)))
        return [
            *moves,
            Move(
                lambda lane: lane.to_undo != _NO_TRANSITION,
                lambda lane: {"tape_length": lane.tape_length - 1},
            ),
            Move(has_entries, lambda lane: {"entry": Fetch("tape", lane.tape_length - 1)}),
            Move(has_entries, self._restore),
        ]

    # The first phase.

    def is_running(self, lane: Lane) -> Array:
        return super().is_running(lane) & ~lane.is_reversing

    def attempts_step(self, lane: Lane) -> Array:
        """Where times can move, a step that is being undone is attempted again, as its stages are needed."""
        return super().attempts_step(lane) | (self.has_moving_times & _undoes_step(lane))

    def record(self, state_of: Callable[[Lane], Array]) -> Action:
        def pass_output(lane: Lane) -> Changes:
            changes = record_output(lane, lane.y) | self._note_output(lane, state_of(lane))
            del changes["ys"]
            return changes

        return pass_output

    def transition(self, transition: Transition, action: Action) -> Action:
        differentiated = super().transition(transition, action)

        def taped(lane: Lane) -> Changes:
            changes = differentiated(lane)
            h = lane.h_taken if transition in (Transition.STEP, Transition.CROSSING) else lane.h
            # Of Newton's iterations only the last is kept; the next entry overwrites any other.
            added = changes["consistent"] if transition == Transition.CONSISTENCY else 1
            has_room = lane.tape_length < self._tape_rows
            return changes | {
                "failure": jnp.where(has_room, changes.get("failure", lane.failure), Failure.TOO_MANY_STEPS),
                "tape": Row(lane.tape_length, self._tape_entry(lane, transition, h)),
                "tape_length": lane.tape_length + added,
            }

        return taped

    def _tape_entry(self, lane: Lane, transition: Transition, h: Array) -> Array:
        """One flat row: the transition, the step size, and the taped fields."""
        values = [transition.value, h, *(getattr(lane, name) for name in self._taped)]
        return jnp.concatenate([jnp.ravel(jnp.asarray(value, lane.t.dtype)) for value in values])

    # The second phase.

    def _restore(self, lane: Lane) -> Changes:
        """Unpack the tape's entry, which puts the lane where it was before that transition."""
        fields, offset = {"to_undo": lane.entry[0], "h": lane.entry[1], "rate_is_stale": True}, 2
        for name in self._taped:
            like = getattr(lane, name)
            fields[name] = lane.entry[offset : offset + like.size].reshape(like.shape).astype(like.dtype)
            offset += like.size
        fields["piece"] = Fetch("pieces", fields["piece_number"])
        return fields | {f"sum_{name}": 0 for name in self._within_step}

    def _undo_output(self, lane: Lane) -> Changes:
        if not self.has_moving_times:  # the step has not been attempted again, so its size is the tape's
            lane.h_taken = lane.h
        cotangents = _pull_back(self.integration.state_at_next_time, lane, self._within_step, lane.seed)
        return _added(lane, "sum", cotangents) | _earlier_output(lane)

    def _undo_crossing(self, lane: Lane) -> Changes:
        def cross(lane: Lane) -> tuple[Array, Array]:
            assert self.crossings
            changes = self.crossings.cross(lane)
            return changes["t"], changes["y"]

        cotangents = _pull_back(cross, lane, [*self._within_step, "args"], (lane.bar_t, lane.bar_y))
        changes = _added(lane, "bar", {"args": cotangents.pop("args")}) | _added(lane, "sum", cotangents)
        return changes | {"bar_t": 0, "bar_y": 0}  # the job never reached the end of this step

    def _undo_step(self, lane: Lane) -> Changes:
        advanced = [name for name in self._carried if name in ("t", "y")]
        seeds = {name: getattr(lane, f"sum_{name}") for name in self._within_step}
        seeds |= {f"{name}_new": getattr(lane, f"bar_{name}") for name in advanced}

        def step(lane: Lane) -> Changes:
            values = vars(lane) | self.integration.renew_rate(lane)
            values |= self.integration.attempt(Lane(**values))
            return {name: values[name] for name in seeds}

        cotangents = _pull_back(step, lane, self._carried, seeds)
        replaced = {f"bar_{name}": cotangents.pop(name) for name in advanced}
        return replaced | _added(lane, "bar", cotangents)

    def _undoing_jump(self, jump: Action) -> Action:
        """Return the action that undoes `jump`, which changes the state but not the time."""

        def undo(lane: Lane) -> Changes:
            cotangents = _pull_back(lambda lane: jump(lane)["y"], lane, self._carried, lane.bar_y)
            return {"bar_y": cotangents.pop("y")} | _added(lane, "bar", cotangents)

        return undo


def _undoes_step(lane: Lane) -> Array:
    return (lane.to_undo == Transition.STEP) | (lane.to_undo == Transition.CROSSING)


def _has_output_to_undo(lane: Lane) -> Array:
    """Whether the latest output that is not yet undone lies at `t` or after it."""
    return lane.is_reversing & (lane.slot >= 0) & (lane.next_time >= lane.t)


def _earlier_output(lane: Lane) -> Changes:
    slot = lane.slot - 1
    next_time = Fetch("times", lane.times_offset + slot)
    return {"slot": slot, "next_time": next_time, "seed": Fetch("seeds", lane.first_seed + slot)}


def _undo_output_at_end(lane: Lane) -> Changes:
    """An output after the last transition is the final state itself."""
    return {"bar_y": lane.bar_y + lane.seed} | _earlier_output(lane)


def _pull_back(function: Callable[[Lane], Any], lane: Lane, names: Sequence[str], seed: Any) -> Changes:
    """The cotangent of each named field, given the cotangent `seed` of the function's result."""

    def of_fields(fields: Changes) -> Any:
        return function(Lane(**vars(lane) | fields))

    _, pull_back = jax.vjp(of_fields, {name: getattr(lane, name) for name in names})
    return pull_back(seed)[0]


def _added(lane: Lane, prefix: str, cotangents: Changes) -> Changes:
    """Add each cotangent to the field of its name with that prefix."""
    return {f"{prefix}_{name}": getattr(lane, f"{prefix}_{name}") + term for name, term in cotangents.items()}
