"""Puts the moves of a job together, into the lane program that simulates one stage of an ODE or a DAE.

A job is a state machine, whose state is the fields of its lane (see `lanes.program`). In each round the lane
is offered the moves below, in this order, and makes those whose guard holds. Moves in brackets are compiled
only into programs that need them.

Before the step: all that happens at the present instant `t`.

    move               guard                       leads to
    next piece         `t` is at an input's knot   a new row of the inputs
    next stretch       `t` has reached `stop`      a new `stop`; timed events become `due`
    [fire]             an event is `due`           a new `y`, which `needs_rearming` and is not `consistent`
    [Newton's method]  `y` is not `consistent`     a `consistent` state of a DAE
    [rearm]            `needs_rearming`            further events that are `due`, or none
    record             an output lies at `t`       the next output time
    [shorten]          always                      a step size `h` within the model's bounds
    renew the rate     `rate_is_stale`             the first stage of an explicit step

From "record" on, a job moves only if it is *quiet*: nothing is due, inconsistent or waiting to be rearmed. So
a cascade of events takes one round for each link, and no step is attempted in those rounds.

The step, and what follows from it.

    attempt            quiet                       `t_new`, `y_new` and `error`, as notes for this round
    [domain check]     `y_new` is out of bounds    a verdict on whether it is too far out; see `domain_check`
    [find jumps]       a comparison has changed    `has_jumped`, or a demand for a shorter step; `saltation`
    judge              quiet                       a new `h`, and perhaps `accepted`, `crossed` or a `failure`
    [note errors]      `accepted`                  each state's peak and hidden error; see `refinement`
    [narrow]           `crossed`                   the place of the event within the step
    record             the step passes an output   the next output time; the output is interpolated
    commit             `accepted`, not `crossed`   `t` and `y` at the step's end
    [cross]            `crossed`                   `t` and `y` at the event, which becomes `due`
    [saltation]        `has_jumped`                the jump's term in the derivative

A job ends when it has a `failure`, or when its last output is recorded, which makes `next_time` NaN. If it
refines its absolute tolerances, it is then checked and may start again. An adjoint then runs backwards.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxfit.core.errors import Failure
from jaxfit.lanes.program import Changes, Lane, Move, Program
from jaxfit.lanes.tangents import with_tangents
from jaxfit.simulate.integrator.automaton import AutomatonEvents
from jaxfit.simulate.integrator.consistency import Consistency
from jaxfit.simulate.integrator.crossings import EventHandler
from jaxfit.simulate.integrator.domain_check import DomainCheck
from jaxfit.simulate.integrator.events import ListedEvents
from jaxfit.simulate.integrator.integrate import Integration
from jaxfit.simulate.integrator.refinement import Refinement
from jaxfit.simulate.integrator.saltation import Saltation
from jaxfit.simulate.relative_reads import RelativeReads

Action = Callable[[Lane], Changes]  # what a move does


class Transition(IntEnum):
    """The moves that change a job's time or state, and which an adjoint therefore has to undo."""

    STEP = 0
    CROSSING = 1
    EVENT = 2
    CONSISTENCY = 3
    SALTATION = 4


class Forward:
    """Builds the program. It records the states as `ys`, and hands in `failure` and `steps`.

    If the integration has tangents, a job also has the inputs `d_y0`, `d_args` and `d_switch_times`, and
    records `d_ys`. Each of the optional groups of moves below is None if the model does not need it.
    """

    def __init__(self, integration: Integration, reads: RelativeReads) -> None:
        self.integration, self.reads = integration, reads
        dynamics = integration.dynamics
        self.refinement = Refinement(integration, reads, self.begin_pass) if integration.refines else None
        self.domain_check = DomainCheck(integration) if dynamics.is_continued else None
        self.consistency = Consistency(integration) if dynamics.algebraic.any() else None
        self.events: EventHandler | None = None
        if dynamics.events:
            self.events = AutomatonEvents(integration) if dynamics.automaton else ListedEvents(integration)
        # The same handler, if any event has to be located within a step.
        self.crossings = self.events if dynamics.watched_events.size else None
        comparisons = dynamics.comparisons() if integration.has_tangents else None
        self.has_hidden_jumps = bool(comparisons and comparisons.has_hidden)
        self.saltation = Saltation(integration, comparisons) if comparisons and comparisons.count else None
        self.has_moving_times = dynamics.system.has_moving_times
        self.differentiated: list[str] = []  # the fields that carry a tangent
        if integration.has_tangents:
            self.differentiated = ["args", "y", "rate", "ys", "y_new", "error", "dense_error", "first_rate"]
            self.differentiated += integration.stage_names
            if self.has_moving_times:
                self.differentiated += ["switch_times", "t", "t_new", "h_taken"]

    def program(self) -> Program:
        return Program(self.begin, self.moves(), lambda lane: ~self.is_running(lane), ("failure", "steps"))

    def begin(self, job: Lane) -> Changes:
        """The fields with which a job starts."""
        return self.begin_pass(job) | (self.refinement.begin(job) if self.refinement else {})

    def begin_pass(self, job: Lane) -> Changes:
        """Those of the fields that are set anew when the job starts again with other tolerances."""
        fields = self.integration.begin(job)
        for group in (self.events, self.consistency, self.domain_check, self.saltation):
            if group:
                fields |= group.begin(job)
        if self.has_hidden_jumps:
            fields["failure"] = jnp.int32(Failure.NO_GRADIENT)
        for name in ("t", "rate"):
            if name in self.differentiated:
                fields[f"d_{name}"] = jnp.zeros_like(fields[name])
        if self.differentiated:
            fields["d_y"] = job.d_y0
        return fields

    def moves(self) -> list[Move]:
        return [
            *self.moves_before_step(),
            Move(self.attempts_step, self._differentiate(self.integration.attempt)),
            *self._moves_after_step(),
            *(self.refinement.moves_at_end() if self.refinement else []),
        ]

    # The adjoint overrides the next four methods.

    def is_running(self, lane: Lane) -> Array:
        return self.integration.is_running(lane)

    def attempts_step(self, lane: Lane) -> Array:
        return self._steps_forward(lane)

    def transition(self, transition: Transition, action: Action) -> Action:
        """Wrap an action that changes the time or the state."""
        return self._differentiate(action)

    def record(self, state_of: Callable[[Lane], Array]) -> Action:
        """The action that writes `state_of(lane)` as the next output."""

        def action(lane: Lane) -> Changes:
            y = state_of(lane)
            output = self.integration.clip_to_zero(lane, y, self.reads.mask(len(y)))
            return self.integration.record(lane, output) | self._note_output(lane, y)

        return self._differentiate(action)

    def moves_before_step(self) -> list[Move]:
        integration, events, consistency = self.integration, self.events, self.consistency
        moves = []

        def add(guard: Callable[[Lane], Any], action: Action, repeats: bool = False) -> None:
            moves.append(Move(lambda lane: self.is_running(lane) & guard(lane), action, repeats))

        def event_is_due(lane: Lane) -> Array:
            return lane.due.any() & self._is_consistent(lane)

        def output_is_due(lane: Lane) -> Array:
            return self._is_quiet(lane) & integration.is_at_output(lane)

        def begins_to_equilibrate(lane: Lane) -> Array:
            return (lane.end == jnp.inf) & (lane.t == lane.start) & self._is_quiet(lane)

        add(lambda lane: lane.t >= integration.piece_end(lane), integration.next_piece)
        add(lambda lane: lane.t >= lane.stop, self._next_stretch)
        if events:
            add(event_is_due, self.transition(Transition.EVENT, self._fire))
        if consistency:
            iterate = self.transition(Transition.CONSISTENCY, consistency.iterate)
            add(consistency.is_due, iterate, repeats=True)
        if events:
            add(lambda lane: lane.needs_rearming, events.rearm)
        if integration.steady:
            add(begins_to_equilibrate, integration.bound_first_step)
        add(output_is_due, self.record(self._present_state), repeats=True)
        if integration.stops.shortens_steps:
            add(self._is_quiet, integration.stops.shorten)
        renew_rate = self._differentiate(integration.renew_rate)
        return [*moves, Move(lambda lane: self.attempts_step(lane) & lane.rate_is_stale, renew_rate)]

    def _moves_after_step(self) -> list[Move]:
        integration, crossings, saltation = self.integration, self.crossings, self.saltation

        def passes_output(lane: Lane) -> Array:
            reached = crossings.time_reached(lane) if crossings else lane.t_new
            # Where the state can jump, an output at the very end of a step has to wait for that.
            is_passed = lane.next_time < reached if integration.state_can_jump else lane.next_time <= reached
            return lane.accepted & is_passed

        def commits(lane: Lane) -> Array:
            return lane.accepted & ~lane.crossed if crossings else lane.accepted

        moves = []
        if self.domain_check:
            moves.append(self.domain_check.move(self._steps_forward))
        if saltation:
            moves += saltation.search_moves(self._steps_forward)
        moves.append(Move(self._steps_forward, self._judge))
        if self.refinement:
            moves += self.refinement.moves_after_step()
        if crossings:
            moves.append(Move(crossings.is_narrowing, crossings.narrow, repeats=True))
        moves.append(Move(passes_output, self.record(integration.state_at_next_time), repeats=True))
        if not self.differentiated:
            moves.append(Move(lambda lane: lane.uses_embedded & commits(lane), integration.commit_embedded))
        moves.append(Move(commits, self.transition(Transition.STEP, integration.commit)))
        if crossings:
            cross = self.transition(Transition.CROSSING, crossings.cross)
            moves.append(Move(lambda lane: lane.crossed, cross))
        if saltation:
            for action in (saltation.check, self.transition(Transition.SALTATION, saltation.apply)):
                moves.append(Move(lambda lane: lane.has_jumped, action))
        return moves

    def _differentiate(self, action: Action) -> Action:
        return with_tangents(action, self.differentiated) if self.differentiated else action

    def _is_consistent(self, lane: Lane) -> Any:
        return lane.consistent if self.consistency else True

    def _is_quiet(self, lane: Lane) -> Any:
        """Whether all that happens at this instant has happened."""
        events_are_done = ~lane.due.any() & ~lane.needs_rearming if self.events else True
        return self._is_consistent(lane) & events_are_done

    def _steps_forward(self, lane: Lane) -> Array:
        """Whether the job attempts a new step in this round."""
        return self.is_running(lane) & self._is_quiet(lane)

    def _next_stretch(self, lane: Lane) -> Changes:
        changes = self.integration.next_stretch(lane)
        if self.events:
            changes |= self.events.begin_stretch(lane)
        if self.consistency:
            changes["consistent"] = lane.consistent & ~changes["rate_is_stale"]
        return changes

    def _fire(self, lane: Lane) -> Changes:
        assert self.events
        changes = self.events.fire(lane)
        if self.consistency:
            changes["consistent"] = False
        return changes

    def _judge(self, lane: Lane) -> Changes:
        squared_error = self.integration.squared_error(lane)
        if self.saltation:
            squared_error = self.saltation.squared_error(lane, squared_error)
        changes = (self.events or self.integration).judge(lane, squared_error)
        if self.saltation:
            changes |= self.saltation.after_judging(lane, changes)
        if self.domain_check:
            changes |= self.domain_check.after_judging(lane)
        return changes

    def _present_state(self, lane: Lane) -> Array:
        """The state for an output. An output's time does not move with a switch that happens to lie there."""
        if self.differentiated and self.has_moving_times and self.integration.state_can_jump:
            return self.integration.shifted(lane, lane.y, stop_gradient(lane.t) - lane.t)
        return lane.y

    def _note_output(self, lane: Lane, y: Array) -> Changes:
        return self.refinement.note_output(lane, y) if self.refinement else {}
