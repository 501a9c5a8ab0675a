"""The lane program that simulates one stage of an ODE or a DAE, and what happens in one of its rounds.

A *job* is one simulation, and a *lane* is the slot of a vector unit, or the GPU thread, that runs it. Lanes
run the same instructions and cannot branch as a usual solver does. So the solver is written as one list of
*moves*, each with a guard. In a *round* a lane goes through the list once, and makes each move whose guard
holds (see `lanes.program`). A round attempts at most one step.

The job is at the time `t` with the state `y`. Its next output is due at `next_time`, and no step may pass
`stop`, where the model switches. Between two rounds the job is in one of three states:

- *Quiet*: all that happens at the instant `t` has happened, so the job may record outputs and take a step. A
  model without events and algebraic states is always quiet until it ends.
- *Within an instant*: the job must stay at `t`, for one of three reasons. An event is `due`, and has to fire.
  Or `y` is not `consistent`: the algebraic states of a DAE have to be solved for. Or the job
  `needs_rearming`: `y` has jumped, so the conditions of the events have to be evaluated again.
- *Ended*: it has a `failure`, or its last output is recorded, which makes `next_time` NaN.

The first half of a round works at the instant `t`. Moves in brackets are compiled only where they are needed.

    move               is made if                  result
    next piece         `t` is at an input's knot   the inputs' levels and slopes up to their next knot
    next stretch       `t` has reached `stop`      a new `stop`; events that are timed for `t` become `due`
    [fire]             an event is `due`           a new `y`, which `needs_rearming` and is not `consistent`
    [Newton's method]  `y` is not `consistent`     a `consistent` state
    [rearm]            `needs_rearming`            any event whose condition the jump has met becomes `due`
    [bound first step] a steady state is sought    a suitable `h`; for a linear model, perhaps the steady `y`
    record             an output lies at `t`       the output, and a new `next_time`
    [shorten]          always                      a step size `h` within the model's and the user's bounds
    renew the rate     `rate_is_stale`             the rate at `t`, with which an explicit step begins

From "bound first step" on, only a quiet job moves. So if one event sets off another, the job makes no step in
this round, and that event fires in the next.

The second half takes the step. It uses three flags, which are all false again when the round ends. The step
is `accepted` if its error is within the tolerances. It has `crossed` if it is accepted and the condition of
an event is met within it. It `has_jumped` if the rate jumps within it, at a comparison such as `y > 1`.

    attempt            the job is quiet            the step's end, `t_new` and `y_new`, and its `error`
    [domain check]     `y_new` leaves the domain   a rejection, if it is too far outside; see `domain_check`
    [find jumps]       a comparison has changed    `has_jumped`, or a rejection; see `saltation`
    judge              the job is quiet            the next `h`; perhaps `accepted`, `crossed` or a `failure`
    [note errors]      `accepted`                  each state's peak and largest error; see `refinement`
    [narrow]           `crossed`                   the time of the event within the step; see `crossings`
    record             the step passes an output   the interpolated output, and a new `next_time`
    commit             `accepted`, not `crossed`   `t` and `y` move to the step's end
    [cross]            `crossed`                   `t` and `y` move only to the event, which becomes `due`
    [saltation]        `has_jumped`                the jump's term is added to the derivative of `y`

After a rejected step `t` and `y` are unchanged, and the next round tries again with the smaller `h`.

An ended job hands in its results, and the lane takes the next job. Two things may come before that:
`refinement` may start the job again with finer tolerances, and `adjoint` runs it backwards for a gradient.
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
from jaxfit.simulate.integrator.integrate import Integration, record_output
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
    """Builds the program, which records the states as `ys` and hands in `failure` and `steps`.

    If the integration has tangents, a job also has the inputs `d_y0`, `d_args` and `d_switch_times`, and
    records `d_ys`. `Integration` supplies the moves that every job has. The other groups of moves, from
    `refinement` to `saltation`, are None if the model does not need them.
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
        if self.has_hidden_jumps:  # in a loop of unknown length, where no derivative can account for them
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

    # `Adjoint` overrides the next four methods, to keep a tape and to run backwards.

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
            return record_output(lane, output) | self._note_output(lane, y)

        return self._differentiate(action)

    def moves_before_step(self) -> list[Move]:
        """The first half of a round. A move that `repeats` is made until its guard no longer holds."""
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
            inconsistent = {"consistent": False} if consistency else {}
            fire = self.transition(Transition.EVENT, lambda lane: events.fire(lane) | inconsistent)
            add(event_is_due, fire)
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
        """The second half of a round, after the attempt."""
        integration, crossings, saltation = self.integration, self.crossings, self.saltation

        def passes_output(lane: Lane) -> Array:
            reached = crossings.time_reached(lane) if crossings else lane.t_new
            # Where the state can jump, an output at the very end of a step waits for the events there.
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
        if not self.differentiated:  # a job that checks another's result commits its steps in another way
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
        if self.consistency:  # where the model jumps, its algebraic states jump with it
            changes["consistent"] = lane.consistent & ~changes["rate_is_stale"]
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
