"""Puts the moves of a job together, into the program that simulates a stage."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Lane, Move, Program
from jaxfit.lanes.tangents import with_tangents
from jaxfit.simulate.integrator.consistency import Consistency
from jaxfit.simulate.integrator.domain_check import DomainCheck, without_negative_zero
from jaxfit.simulate.integrator.integrate import Integration
from jaxfit.simulate.integrator.refinement import Refinement
from jaxfit.simulate.integrator.saltation import Saltation
from jaxfit.simulate.integrator.triggers import Triggers
from jaxfit.simulate.integrator.watch import Watch
from jaxfit.simulate.relative_reads import RelativeReads

Do = Callable[[Lane], Changes]


class Transition(IntEnum):
    """The ways in which a job's time and state change."""

    STEP = 0
    CROSSING = 1
    EVENT = 2
    CONSISTENCY = 3
    SALTATION = 4


class Forward:
    """With `tangents`, a job has the inputs `d_y0`, `d_args` and `d_switch_times`, and records `d_ys`."""

    def __init__(self, integration: Integration, tangents: bool, reads: RelativeReads, refines: bool) -> None:
        self.integration, dynamics, self.reads = integration, integration.dynamics, reads
        self.refinement = Refinement(integration, reads, self.begin_pass) if refines else None
        self.domain = DomainCheck(integration) if dynamics.is_continued else None
        self.triggers = (Watch if dynamics.automaton else Triggers)(integration) if dynamics.events else None
        self.consistency = Consistency(integration) if dynamics.algebraic.any() else None
        comparisons = dynamics.comparisons() if tangents else None
        self.has_hidden_jumps = bool(comparisons and comparisons.is_out_of_reach)
        self.saltation = Saltation(integration, comparisons) if comparisons and comparisons.count else None
        self.watches = bool(self.triggers and self.triggers.watches)
        self.moving_times = dynamics.system.has_moving_times
        self.varied: list[str] = []
        if tangents:
            self.varied = ["args", "y", "rate", "ys", "y_new", "error", "dense_error", "first_rate"]
            self.varied += (
                integration.stage_names + ["switch_times", "t", "t_new", "h_taken"] * self.moving_times
            )

    def program(self) -> Program:
        return Program(self.begin, self.moves(), lambda lane: ~self.is_running(lane), ("failure", "steps"))

    def begin(self, job: Lane) -> Changes:
        return self.begin_pass(job) | (self.refinement.begin(job) if self.refinement else {})

    def begin_pass(self, job: Lane) -> Changes:
        """The fields that are set anew when a job starts again."""
        fields = self.integration.begin(job)
        for part in (self.triggers, self.consistency, self.domain, self.saltation):
            fields |= part.begin(job) if part else {}
        if self.has_hidden_jumps:
            fields["failure"] = jnp.int32(Failure.NO_GRADIENT)
        tangents = {
            f"d_{name}": jnp.zeros_like(fields[name]) for name in ("t", "rate") if name in self.varied
        }
        return fields | tangents | ({"d_y": job.d_y0} if self.varied else {})

    def is_running(self, lane: Lane) -> Array:
        return self.integration.is_running(lane)

    def transition(self, kind: Transition, do: Do) -> Do:
        return self._varying(do)

    def record(self, state: Callable[[Lane], Array]) -> Do:
        def recorded(lane: Lane) -> Changes:
            y = state(lane)
            shown = without_negative_zero(lane, y, self.reads.mask(len(y)))
            return self.integration.record(lane, shown) | self._note_output(lane, y)

        return self._varying(recorded)

    def _note_output(self, lane: Lane, y: Array) -> Changes:
        return self.refinement.note_output(lane, y) if self.refinement else {}

    def attempts(self, lane: Lane) -> Array:
        return self.is_running(lane) & self._is_quiet(lane)

    def moves(self) -> list[Move]:
        return [
            *self.arrival(),
            Move(self.attempts, self._varying(self.integration.attempt)),
            *self.departure(),
            *(self.refinement.moves() if self.refinement else []),
        ]

    def _varying(self, do: Do) -> Do:
        return with_tangents(do, self.varied) if self.varied else do

    def _move(self, when: Callable[[Lane], Any], do: Do, repeats: bool = False) -> Move:
        return Move(lambda lane: self.is_running(lane) & when(lane), do, repeats)

    def _is_settled(self, lane: Lane) -> Any:
        return lane.consistent if self.consistency else True

    def _is_quiet(self, lane: Lane) -> Any:
        """Whether all that happens at this instant has happened."""
        return self._is_settled(lane) & (~lane.due.any() & ~lane.changed if self.triggers else True)

    def arrival(self) -> list[Move]:
        """What happens at the present instant, before the next step."""
        integration, triggers, consistency = self.integration, self.triggers, self.consistency
        stops = integration.stops
        moves = [
            self._move(lambda lane: lane.t >= integration.piece_end(lane), integration.next_piece),
            self._move(lambda lane: lane.t >= lane.stop, self._next_stretch),
        ]
        if triggers:
            unsettles = {"consistent": False} if consistency else {}
            fire = self.transition(Transition.EVENT, lambda lane: triggers.fire(lane) | unsettles)
            moves.append(self._move(lambda lane: lane.due.any() & self._is_settled(lane), fire))
        if consistency:
            moves.append(
                self._move(
                    consistency.is_due,
                    self.transition(Transition.CONSISTENCY, consistency.iterate),
                    repeats=True,
                )
            )
        if triggers:
            moves.append(self._move(lambda lane: lane.changed, triggers.rearm))
        if integration.steady:
            moves.append(self._move(self._sets_out_to_rest, integration.first_step_to_rest))
        return [
            *moves,
            self._move(
                lambda lane: self._is_quiet(lane) & integration.is_at_output(lane),
                self.record(self._present_state),
                repeats=True,
            ),
            *([self._move(self._is_quiet, stops.shorten)] if stops.shortens_steps else []),
            Move(lambda lane: self.attempts(lane) & lane.stale, self._varying(integration.renew_rate)),
        ]

    def _present_state(self, lane: Lane) -> Array:
        """For an output, whose time does not move with a switch that happens to lie there."""
        if not (self.varied and self.moving_times and self.integration.jumps):
            return lane.y
        return self.integration.shifted(lane, lane.y, stop_gradient(lane.t) - lane.t)

    def _sets_out_to_rest(self, lane: Lane) -> Array:
        return (lane.end == jnp.inf) & (lane.t == lane.start) & self._is_quiet(lane)

    def _next_stretch(self, lane: Lane) -> Changes:
        changes = self.integration.next_stretch(lane) | (self.triggers.arrive(lane) if self.triggers else {})
        return changes | ({"consistent": lane.consistent & ~changes["stale"]} if self.consistency else {})

    def departure(self) -> list[Move]:
        """What follows from an attempted step."""
        integration, triggers = self.integration, self.triggers if self.watches else None
        judging = self.triggers if integration.dynamics.automaton else triggers
        saltation = self.saltation

        def judge(lane: Lane) -> Changes:
            squared = integration.squared_error(lane)
            squared = saltation.squared_error(lane, squared) if saltation else squared
            changes = (judging or integration).judge(lane, squared)
            changes |= saltation.after_judging(lane, changes) if saltation else {}
            return changes | (self.domain.after_judging(lane) if self.domain else {})

        def has_attempted(lane: Lane) -> Array:
            return self.is_running(lane) & self._is_quiet(lane)

        def passes_output(lane: Lane) -> Array:
            reached = triggers.reached(lane) if triggers else lane.t_new
            return lane.accepted & (
                lane.next_time < reached if integration.jumps else lane.next_time <= reached
            )

        def commits(lane: Lane) -> Array:
            return lane.accepted & ~lane.crossed if triggers else lane.accepted

        moves = [
            *([self.domain.move(has_attempted)] if self.domain else []),
            *(saltation.moves(has_attempted) if saltation else []),
            Move(has_attempted, judge),
            *(self.refinement.step_moves() if self.refinement else []),
            *([Move(triggers.is_narrowing, triggers.narrow, repeats=True)] if triggers else []),
            Move(passes_output, self.record(integration.at_next_time), repeats=True),
            *(
                []
                if self.varied
                else [Move(lambda lane: lane.uses_embedded & commits(lane), self._to_embedded)]
            ),
            Move(
                commits,
                self.transition(Transition.STEP, lambda lane: integration.commit(lane) | {"accepted": False}),
            ),
        ]
        if triggers:
            cross = self.transition(
                Transition.CROSSING, lambda lane: triggers.cross(lane) | {"accepted": False}
            )
            moves.append(Move(lambda lane: lane.crossed, cross))
        if saltation:
            for do in (saltation.check, self.transition(Transition.SALTATION, saltation.apply)):
                moves.append(Move(lambda lane: lane.has_jumped, do))
        return moves

    def _to_embedded(self, lane: Lane) -> Changes:
        """Commit a step with the pair's solution of lower order, which makes it another method."""
        changes = {"y": lane.y_new - lane.error, "stale": True, "accepted": False}
        return self.integration.commit(lane) | changes
