"""The program that takes the cotangents of a stage's outputs back to its start: a discrete adjoint.

A job first runs forward and notes each transition on a tape, then undoes them from the last to the first.
Its cost does not depend on the number of parameters. The steps are those of the forward run, which carries
one tangent along for error control: a direction in which all parameters change at once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Fetch, Lane, Move, Program, Row
from jaxfit.simulate.integrator.forward import Do, Forward, Transition
from jaxfit.simulate.integrator.integrate import Integration
from jaxfit.simulate.relative_reads import RelativeReads

_NO_TRANSITION = -1


class Adjoint(Forward):
    """The cotangents are the rows of the table `seeds`, from `first_seed` on. That of `x` is `bar_x`."""

    def __init__(self, integration: Integration, tape_rows: int, reads: RelativeReads, refines: bool) -> None:
        super().__init__(integration, True, reads, refines)
        self.tape_rows = tape_rows
        self.taped = ["t", "y", "stop", "earliest", "latest", "piece_number"]
        self.taped += self.triggers.taped if self.triggers else ()
        self.taped += self.saltation.taped if self.saltation else ()
        self.carried = ["y", "args", *["t", "switch_times"] * self.moving_times]
        # What the outputs and the crossing within a step are made of.
        self.within = ["y", "rate", *integration.stage_names, *["t", "h_taken"] * self.moving_times]

    def program(self) -> Program:
        def done(lane: Lane) -> Array:
            return (lane.failure != Failure.NONE) | (lane.returning & (lane.depth == 0))

        results = ["failure", *(f"bar_{name}" for name in self.carried if name != "t")]
        return Program(self.begin, self.moves(), done, results, private=("tape",))

    def begin_pass(self, job: Lane) -> Changes:
        fields = super().begin_pass(job)
        known = (
            vars(job)
            | fields
            | dict.fromkeys(self.integration.stage_names, job.y0)
            | {"h_taken": fields["h"]}
        )
        return fields | {
            **{f"bar_{name}": jnp.zeros_like(known[name]) for name in self.carried},
            **{f"sum_{name}": jnp.zeros_like(known[name]) for name in self.within},
            "returning": jnp.array(False),
            "depth": jnp.int32(0),
            "kind": jnp.int32(_NO_TRANSITION),
            "entry": jnp.zeros_like(self._entry(Lane(**fields), Transition.STEP, fields["h"])),
            "seed": jnp.zeros_like(job.y0),
        }

    def is_running(self, lane: Lane) -> Array:
        return super().is_running(lane) & ~lane.returning

    def attempts(self, lane: Lane) -> Array:
        """Where times can move, the stages of a step are needed again."""
        return super().attempts(lane) | (self.moving_times & self._undoes_step(lane))

    def record(self, state: Callable[[Lane], Array]) -> Do:
        def recorded(lane: Lane) -> Changes:
            changes = self.integration.record(lane, lane.y) | self._note_output(lane, state(lane))
            return {name: new for name, new in changes.items() if name != "ys"}

        return recorded

    def transition(self, kind: Transition, do: Do) -> Do:
        varying = super().transition(kind, do)

        def noted(lane: Lane) -> Changes:
            changes = varying(lane)
            h = lane.h_taken if kind in (Transition.STEP, Transition.CROSSING) else lane.h
            counts = changes["consistent"] if kind == Transition.CONSISTENCY else 1  # only the last iteration
            failure = changes.get("failure", lane.failure)
            changes["failure"] = jnp.where(lane.depth < self.tape_rows, failure, Failure.TOO_MANY_STEPS)
            return changes | {
                "tape": Row(lane.depth, self._entry(lane, kind, h)),
                "depth": lane.depth + counts,
            }

        return noted

    def _entry(self, lane: Lane, kind: Transition, h: Array) -> Array:
        parts = [kind.value, h, *(getattr(lane, name) for name in self.taped)]
        return jnp.concatenate([jnp.ravel(jnp.asarray(part, lane.t.dtype)) for part in parts])

    def moves(self) -> list[Move]:
        def has_arrived(lane: Lane) -> Array:
            is_final = ~lane.returning & getattr(lane, "is_checked", True)
            return is_final & (lane.failure == Failure.NONE) & jnp.isnan(lane.next_time)

        def has_more(lane: Lane) -> Array:
            return lane.returning & (lane.depth > 0)

        def has_output(lane: Lane) -> Array:
            return lane.returning & (lane.slot >= 0) & (lane.next_time >= lane.t)

        def undoing(kind: Transition, undo: Do) -> Move:
            return Move(lambda lane: lane.kind == kind, undo)

        forward, split = super().moves(), len(self.arrival())
        moves = [
            *forward[:split],
            Move(has_arrived, self._turn),
            Move(
                lambda lane: has_output(lane) & (lane.kind == _NO_TRANSITION),
                self._undo_last_output,
                repeats=True,
            ),
            *forward[split:],
            Move(lambda lane: self._undoes_step(lane) & has_output(lane), self._undo_output, repeats=True),
            *([undoing(Transition.CROSSING, self._undo_crossing)] if self.watches else []),
            Move(self._undoes_step, self._undo_step),
        ]
        if self.triggers:
            moves.append(undoing(Transition.EVENT, self._undoing_jump(self.triggers.fire)))
        if self.consistency:
            moves.append(undoing(Transition.CONSISTENCY, self._undoing_jump(self.consistency.solution)))
        if self.saltation:
            moves.append(undoing(Transition.SALTATION, self._undoing_jump(self.saltation.apply)))
        return [
            *moves,
            Move(lambda lane: lane.kind != _NO_TRANSITION, lambda lane: {"depth": lane.depth - 1}),
            Move(has_more, lambda lane: {"entry": Fetch("tape", lane.depth - 1)}),
            Move(has_more, self._restore),
        ]

    def _undoes_step(self, lane: Lane) -> Array:
        return (lane.kind == Transition.STEP) | (lane.kind == Transition.CROSSING)

    def _earlier_output(self, lane: Lane) -> Changes:
        slot = lane.slot - 1
        return {
            "slot": slot,
            "next_time": Fetch("times", lane.times_offset + slot),
            "seed": Fetch("seeds", lane.first_seed + slot),
        }

    def _turn(self, lane: Lane) -> Changes:
        return {"returning": True} | self._earlier_output(lane)

    def _undo_last_output(self, lane: Lane) -> Changes:
        return {"bar_y": lane.bar_y + lane.seed} | self._earlier_output(lane)

    def _restore(self, lane: Lane) -> Changes:
        fields, first = {"kind": lane.entry[0], "h": lane.entry[1], "stale": True}, 2
        for name in self.taped:
            like = getattr(lane, name)
            fields[name] = (
                lane.entry[first : (first := first + like.size)].reshape(like.shape).astype(like.dtype)
            )
        return (
            fields
            | {"piece": Fetch("pieces", fields["piece_number"])}
            | {f"sum_{name}": 0 for name in self.within}
        )

    def _undo_output(self, lane: Lane) -> Changes:
        lane.h_taken = lane.h_taken if self.moving_times else lane.h
        pulled = _pull_back(self.integration.at_next_time, lane, self.within, lane.seed)
        return _added(lane, "sum", pulled) | self._earlier_output(lane)

    def _undo_crossing(self, lane: Lane) -> Changes:
        def cross(lane: Lane) -> tuple[Array, Array]:
            changes = self.triggers.cross(lane)  # type: ignore[union-attr]
            return changes["t"], changes["y"]

        pulled = _pull_back(cross, lane, [*self.within, "args"], (lane.bar_t, lane.bar_y))
        return (
            _added(lane, "bar", {"args": pulled.pop("args")})
            | _added(lane, "sum", pulled)
            | {"bar_t": 0, "bar_y": 0}
        )

    def _undo_step(self, lane: Lane) -> Changes:
        cotangents = {name: getattr(lane, f"sum_{name}") for name in self.within}
        cotangents |= {
            f"{name}_new": getattr(lane, f"bar_{name}") for name in self.carried if name in ("t", "y")
        }

        def step(lane: Lane) -> Changes:
            values = vars(lane) | self.integration.renew_rate(lane)
            values |= self.integration.attempt(Lane(**values))
            return {name: values[name] for name in cotangents}

        pulled = _pull_back(step, lane, self.carried, cotangents)
        replaced = {f"bar_{name}": pulled.pop(name) for name in self.carried if name in ("t", "y")}
        return replaced | _added(lane, "bar", pulled)

    def _undoing_jump(self, jump: Do) -> Do:
        def undo(lane: Lane) -> Changes:
            pulled = _pull_back(lambda lane: jump(lane)["y"], lane, self.carried, lane.bar_y)
            return {"bar_y": pulled.pop("y")} | _added(lane, "bar", pulled)

        return undo


def _pull_back(function: Callable[[Lane], Any], lane: Lane, names: Sequence[str], cotangent: Any) -> Changes:
    def varied(values: Changes) -> Any:
        return function(Lane(**vars(lane) | values))

    return jax.vjp(varied, {name: getattr(lane, name) for name in names})[1](cotangent)[0]


def _added(lane: Lane, prefix: str, pulled: Changes) -> Changes:
    return {f"{prefix}_{name}": getattr(lane, f"{prefix}_{name}") + more for name, more in pulled.items()}
