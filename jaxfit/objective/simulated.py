"""The objective of one model: what it simulates, at which tolerances, and which parameters it solves for."""

import copy
import functools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.parameters import Parameter, nominal_value
from jaxfit.objective.closed_form.search import find_blocks
from jaxfit.objective.closed_form.solution import ClosedForm
from jaxfit.objective.comparison import Comparison, Rules
from jaxfit.objective.data.conditions import Conditions
from jaxfit.objective.data.measurements import Measurements
from jaxfit.objective.data.observables import Observable
from jaxfit.objective.data.row_formulas import PARAMETER
from jaxfit.objective.detailed import DetailedObjective, Details
from jaxfit.objective.likelihood.objectives import LIKELIHOODS, WITHOUT_NOISE, ObjectiveSpec, own_weights
from jaxfit.objective.likelihood.stated_noise import lacks_noise
from jaxfit.objective.likelihood.terms import Data
from jaxfit.objective.noise.model import Noise
from jaxfit.objective.protocol import Members, ObjectiveTraits
from jaxfit.objective.readout import relative_variables
from jaxfit.objective.readout.observer import Bindings, Observer
from jaxfit.objective.readout.readout import Probes, Reading, Readout, join
from jaxfit.objective.readout.trajectory import Courses
from jaxfit.simulate.jobs import Mode, Tolerances
from jaxfit.simulate.relative_reads import RelativeReads
from jaxfit.simulate.settings import SolverSettings

# A stochastic objective is flat between the jumps of single replicates, so a difference has to span many.
_RANDOM_DIFFERENCE = 0.03
_JUMP_DIFFERENCE = 1e-4  # far longer than the step in which a solver crosses a jump of the rate


class ObservedData(NamedTuple):
    """What a simulation is compared with."""

    measurements: Measurements
    bindings: Bindings | None
    observables: Mapping[str, Observable]
    courses: Courses | None  # for the user's own residuals or cost
    constraints: Any  # `Penalties`, or None


class SimulatedObjective(DetailedObjective):
    def __init__(
        self,
        conditions: Conditions,
        settings: SolverSettings,
        tolerances: Tolerances,
        evidence: ObservedData,
        goal: ObjectiveSpec,
        parameters: Mapping[str, Parameter],
    ) -> None:
        measurements, bindings, observables, self.courses, self.constraints = evidence
        self.names, self.goal, self.count = conditions.parameters, goal, len(measurements.time)
        asked = [Probes(*measurements[:4]), *(part.probes for part in evidence[3:] if part)]
        self.observer = observer = Observer(
            conditions.system,
            observables,
            join(asked),
            self.names,
            conditions.settings,
            bindings,
            ~measurements.has_sd,
        )
        self.noise = Noise(measurements, observables, observer.level_of[: self.count])
        self._fixed_levels = fixed_levels = observer.fixed_levels[: self.count]
        for row in np.flatnonzero(~(np.isfinite(fixed_levels) & (fixed_levels > 0))).tolist():
            raise InputError(f"{measurements.place[row]}: the noise level must be above 0 and finite")
        self.data = Data(*self._columns(measurements), jax.tree.map(np.asarray, tolerances))
        relative = functools.partial(self._relative_reads, measurements, parameters)
        self.readout = Readout(conditions, settings, observer.probes, relative)
        has_noise = bool(observables) and not lacks_noise(measurements, observables).any()
        self.has_likelihood = bool(self.count) and (goal.objective in LIKELIHOODS or has_noise)
        self.traits = self._traits(settings, conditions.system.model.is_random)
        self._on_lanes = settings.engine == "lanes" and settings.lanes.native
        rules = Rules(goal, observer, self.noise, dict(parameters), *evidence[3:], self.has_likelihood)
        self.comparison = Comparison(rules, self.data)
        self._variants: dict[tuple[int, ...], SimulatedObjective] = {}
        self._outside_formulas = conditions.used | self.comparison.read
        in_values, in_noise = (
            {
                self.names[at]
                for group in part.groups
                for at in np.unique(group.positions[group.kinds == PARAMETER])
            }
            for part in (observer.values, observer.noise_levels)
        )
        self.read = self._outside_formulas | in_values | in_noise
        self.only_in_noise = in_noise - in_values - self._outside_formulas

    def _columns(self, measurements: Measurements) -> tuple[Any, Any, Any]:
        objective = self.goal.objective
        own = own_weights(objective, measurements) if objective in WITHOUT_NOISE else None
        return measurements.value, measurements.weight / self._fixed_levels, own

    def _relative_reads(
        self, measurements: Measurements, parameters: Mapping[str, Parameter]
    ) -> RelativeReads:
        data, nominal = self.data, [nominal_value(parameter) for parameter in parameters.values()]
        weights = data.weights if data.own_weights is None else data.own_weights
        zeros = {position for position, value in enumerate(nominal) if value == 0}
        groups = relative_variables.of_measurements(self.observer, self.noise, measurements, weights, zeros)
        if self.courses and self.readout.simulator.settings.follows_sizes:
            value = functools.partial(self.comparison.value, data)
            groups |= relative_variables.of_function(self.observer, value, np.array(nominal, float))
        is_tame = not self.courses and data.tolerances.atol <= data.tolerances.rtol
        is_tame = is_tame and relative_variables.is_tame(
            self.observer, measurements, list(parameters.values())
        )
        return RelativeReads(groups, relative_variables.scaled(self.observer, measurements), bool(is_tame))

    def data_for(self, measurements: Measurements) -> Data:
        """They may differ from its own in their values and weights."""
        return Data(*self._columns(measurements), self.data.tolerances)

    def _traits(self, settings: SolverSettings, is_random: bool) -> ObjectiveTraits:
        traits = ObjectiveTraits(
            has_residuals=self.goal.cost is None,
            has_derivatives=settings.engine == "lanes" and not is_random,
            differences_if_loose=not settings.single,
            member_bytes=self.readout.member_bytes + 8 * len(self.observer.values),
            member_jobs=self.readout.member_jobs,
            job_operations=self.readout.simulator.job_operations,
            job_threads=self.readout.simulator.job_threads,
            defers_stiff_solver=self.readout.simulator.defers_stiff_solver,
            always_loose=settings.single,
            has_constraints=self.goal.subject_to is not None,
            is_noisy=is_random,
        )
        if is_random:
            return traits._replace(difference=_RANDOM_DIFFERENCE)
        if self.readout.simulator.may_jump:
            return traits._replace(may_jump=True, differences_if_loose=False, difference=_JUMP_DIFFERENCE)
        return traits

    @property
    def feature_count(self) -> int:
        return sum(size for _, size in self.comparison.layout)

    @property
    def residual_count(self) -> int:
        """Of the user's own residual function."""
        return self.comparison.layout[0][1]

    def solving(self, candidates: Collection[str]) -> "SimulatedObjective":
        objective = self.goal.objective
        if self.courses or objective in WITHOUT_NOISE or not self.count:
            return self
        free = tuple(
            at
            for at, name in enumerate(self.names)
            if name in candidates and name not in self._outside_formulas
        )
        if free not in self._variants:
            blocks = find_blocks(self.observer, self.noise, free, objective in LIKELIHOODS)
            variant = self._variants[free] = copy.copy(self) if any(blocks) else self
            if any(blocks):
                closed_form = ClosedForm(self.observer, self.noise, *blocks)
                variant.solved = [self.names[position] for position in closed_form.positions]
                variant.data = self.data._replace(limits=np.zeros((2, len(self.names))))
                rules = self.comparison.rules._replace(closed_form=closed_form)
                variant.comparison = Comparison(rules, variant.data)
        return self._variants[free]

    def within(self, parameters: Mapping[str, Parameter]) -> Data:
        limits = np.array([(parameters[name].lower, parameters[name].upper) for name in self.names]).T
        return self.data._replace(limits=limits) if self.solved else self.data

    def redrawn(self, data: Data, draw: Array, count: Array) -> Data:
        if not self.traits.is_noisy:
            return data
        return data._replace(
            tolerances=data.tolerances._replace(seed=data.tolerances.seed + draw), draws=count
        )

    def _simulated(self, data: Data, members: Members, mode: Mode) -> Reading:
        (theta, active, loose, step_budget, group, stiff), own = members, data.tolerances
        slack = jnp.where(loose, jnp.maximum(own.loose_rtol / own.rtol, 1), 1)
        # A search would fit the errors of a loose `atol`, through a tiny state with a huge scale factor.
        atol = slack * own.atol if self.traits.always_loose else own.atol
        tolerances = own._replace(rtol=slack * own.rtol, atol=atol, loose=loose, stiff=stiff)
        if data.draws is not None:
            return self._averaged(data.draws, members, tolerances, mode)
        if step_budget is None or not self.traits.has_derivatives:  # which only the lane engine has
            return self.readout.run(theta, active, tolerances, mode, group)
        hurried = step_budget < own.max_steps
        limit = jnp.where(hurried, step_budget, own.max_steps).astype(jnp.int32)
        limited = tolerances._replace(max_steps=limit)
        numbers, failure, steps = self.readout.run(theta, active, limited, mode, group)
        failed = (failure != Failure.NONE) & (failure != Failure.NEEDS_STIFF_SOLVER)
        return Reading(
            numbers, jnp.where(hurried & failed & (steps >= limit), Failure.GIVEN_UP, failure), steps
        )

    def _averaged(self, draws: Array, members: Members, tolerances: Tolerances, mode: Mode) -> Reading:
        """The outputs are averaged, and not the values: that is as good as more replicates."""

        def add(draw: Array, so_far: Reading) -> Reading:
            new = self.readout.run(*members[:2], tolerances._replace(seed=tolerances.seed + draw), mode)
            failure = jnp.maximum(so_far.failure, new.failure).astype(jnp.int32)
            return so_far._replace(numbers=so_far.numbers + new.numbers / draws, failure=failure)

        none = jnp.zeros(len(members.theta), jnp.int32)
        nothing = Reading(jnp.zeros((len(none), len(self.observer.probes.time))), none, none)
        return lax.fori_loop(0, draws, add, nothing)

    def details(self, data: Data, members: Members, mode: Mode) -> Details:
        numbers, failure, steps = self._simulated(data, members, mode)
        details = self.comparison(data, numbers, members, bool(mode.derivative), self._on_lanes)
        simulated = members.active & (failure == Failure.NONE)
        values = details.values._replace(
            failure=jnp.where(simulated, details.values.failure, failure),
            steps=None if members.step_budget is None else steps,
        )
        return details._replace(values=values, simulated=simulated)

    def information(self, data: Data, features: Array) -> Array:
        return self.comparison.information(data, features)

    def local_model(self, data: Data, features: Array) -> tuple[Array, Array]:
        return self.comparison.local_model(data, features)
