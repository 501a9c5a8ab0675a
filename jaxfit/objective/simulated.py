"""The objective of one model: simulate, observe, and add up the terms."""

import copy
import functools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfit.core.devices import platform
from jaxfit.core.errors import Failure, InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.safe_derivatives import safely
from jaxfit.core.tracing import Named, call_for_array
from jaxfit.lanes.mapping import Mapped
from jaxfit.objective import terms
from jaxfit.objective.closed_form import ClosedForm
from jaxfit.objective.closed_form_search import find_blocks
from jaxfit.objective.conditions import Conditions
from jaxfit.objective.detailed import DetailedObjective, Details
from jaxfit.objective.function import as_scalar, violation
from jaxfit.objective.measurements import Measurements
from jaxfit.objective.noise import Noise
from jaxfit.objective.objectives import CRITERIA, LIKELIHOODS, WITHOUT_NOISE, Goal, own_weights
from jaxfit.objective.observables import Observable
from jaxfit.objective.observer import Bindings, Observer
from jaxfit.objective.protocol import Members, Traits, Values
from jaxfit.objective.readout import Probes, Reading, Readout, join
from jaxfit.objective.row_formulas import PARAMETER
from jaxfit.objective.terms import Data, Term
from jaxfit.objective.trajectory import Courses, Trajectory
from jaxfit.simulate.jobs import Mode, Tolerances
from jaxfit.simulate.settings import Settings

_ROUGH_RTOL = 1e-4
# A stochastic objective is flat between the jumps of single replicates, so a difference has to span many.
_RANDOM_DIFFERENCE = 0.03
_MOST_ROWS_ON_LANES = 700  # the code grows with them, and beyond this XLA compiles sooner


class Evidence(NamedTuple):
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
        settings: Settings,
        tolerances: Tolerances,
        evidence: Evidence,
        goal: Goal,
        parameters: Mapping[str, Parameter],
    ) -> None:
        measurements, bindings, observables, self.courses, self.constraints = evidence
        self.names, self.goal, self.count = conditions.parameters, goal, len(measurements.time)
        asked = [Probes(*measurements[:4]), *(part.probes for part in evidence[3:] if part)]
        self._ends = np.cumsum([self.count, len(self.courses.probes.time) if self.courses else 0])
        self.observer = observer = Observer(
            conditions.system,
            observables,
            join(asked),
            self.names,
            conditions.settings,
            bindings,
            ~measurements.has_sd,
        )
        self.noise = Noise(measurements, observables, observer.spread_of[: self.count])
        self._fixed_spreads = fixed_spreads = observer.fixed_spreads[: self.count]
        for row in np.flatnonzero(~(np.isfinite(fixed_spreads) & (fixed_spreads > 0))).tolist():
            raise InputError(f"{measurements.place[row]}: the noise level must be above 0 and finite")
        self.data = Data(*self._columns(measurements), jax.tree.map(np.asarray, tolerances))
        self.readout = Readout(conditions, settings, observer.probes)
        self.has_likelihood = bool(self.count) and (goal.objective in LIKELIHOODS or bool(observables))
        self.traits = self._traits(settings, conditions.system.model._is_random)
        self._priors = terms.prior_terms(
            [p.prior for p in parameters.values() if goal.objective == "posterior"]
        )
        self._free_count = sum(not parameter.fixed for parameter in parameters.values())
        self._closed_form: ClosedForm | None = None
        self._variants: dict[tuple[int, ...], SimulatedObjective] = {}
        self._by_users: set[str] = set()  # the parameters that the user's functions read
        self._layout: list[tuple[Term, int]] = []
        self._try()
        with_priors = {self.names[position] for _, positions in self._priors for position in positions}
        self._outside_formulas = conditions.used | self._by_users | with_priors
        in_values, in_noise = (
            {
                self.names[at]
                for group in part.groups
                for at in np.unique(group.positions[group.kinds == PARAMETER])
            }
            for part in (observer.values, observer.spreads)
        )
        self.read = self._outside_formulas | in_values | in_noise
        self.only_in_noise = in_noise - in_values - self._outside_formulas

    def _columns(self, measurements: Measurements) -> tuple[Any, Any, Any]:
        objective = self.goal.objective
        own = own_weights(objective, measurements) if objective in WITHOUT_NOISE else None
        return measurements.value, measurements.weight / self._fixed_spreads, own

    def data_for(self, measurements: Measurements) -> Data:
        """They may differ from its own in their values and weights."""
        return Data(*self._columns(measurements), self.data.tolerances)

    def _try(self) -> None:
        """This checks the user's functions, and notes the terms."""
        numbers = np.zeros(len(self.observer.probes.time))
        jax.eval_shape(self._compare, self.data, numbers, np.zeros(len(self.names)))
        self._on_lanes = Mapped(lambda data, own: self._compare(data, *own))

    def _traits(self, settings: Settings, is_random: bool) -> Traits:
        traits = Traits(
            has_residuals=self.goal.cost is None,
            has_derivatives=settings.engine == "lanes" and not is_random,
            differences_if_rough=not settings.single,
            member_bytes=self.readout.member_bytes + 8 * len(self.observer.values),
            member_jobs=self.readout.member_jobs,
            defers_stiff_solver=self.readout.simulator.defers_stiff_solver,
            always_rough=settings.single,
            has_constraints=self.goal.subject_to is not None,
            is_noisy=is_random,
        )
        return traits._replace(difference=_RANDOM_DIFFERENCE) if is_random else traits

    @property
    def feature_count(self) -> int:
        return sum(size for _, size in self._layout)

    @property
    def residual_count(self) -> int:
        """Of the user's own residual function."""
        return self._layout[0][1]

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
                variant._closed_form = ClosedForm(self.observer, self.noise, *blocks)
                variant.solved = [self.names[position] for position in variant._closed_form.positions]
                variant.data = self.data._replace(limits=np.zeros((2, len(self.names))))
                variant._try()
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
        (theta, active, rough, most_steps, group), own = members, data.tolerances
        slack = jnp.where(rough, jnp.maximum(_ROUGH_RTOL / own.rtol, 1), 1)
        # A search would fit the errors of a loose `atol`, through a tiny state with a huge scale factor.
        atol = slack * own.atol if self.traits.always_rough else own.atol
        tolerances = own._replace(rtol=slack * own.rtol, atol=atol, rough=rough)
        if data.draws is not None:
            return self._averaged(data.draws, members, tolerances, mode)
        if most_steps is None or not self.traits.has_derivatives:  # which only the lane engine has
            return self.readout.run(theta, active, tolerances, mode, group)
        hurried = rough & (most_steps < own.max_steps)
        limit = jnp.where(hurried, most_steps, own.max_steps).astype(jnp.int32)
        numbers, failure, steps = self.readout.run(theta, active, tolerances._replace(max_steps=limit), mode)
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
        details = self._compared(data, numbers, members, mode)
        simulated = members.active & (failure == Failure.NONE)
        values = details.values._replace(
            failure=jnp.where(simulated, details.values.failure, failure),
            steps=None if members.most_steps is None else steps,
        )
        return details._replace(values=values, simulated=simulated)

    def _compared(self, data: Data, numbers: Array, members: Members, mode: Mode) -> Details:
        by_member = [name for name, column in data.columns.items() if np.ndim(column) == 2]
        if self._suits_lanes and platform() == "cpu" and not (mode.derivative or by_member):
            shared, own = data._replace(tolerances=None), (numbers, members.theta)  # type: ignore[arg-type]
            if (details := self._on_lanes(shared, own, members.active)) is not None:
                return details
        compare = safely(self._compare) if mode.derivative else self._compare
        axes = Data(None, None, None, None)._replace(**dict.fromkeys(by_member, 0)) if by_member else None  # type: ignore[arg-type]
        return jax.vmap(compare, (axes, 0, 0))(data, numbers, members.theta)

    @property
    def _suits_lanes(self) -> bool:
        is_built_in = not (any(self.goal[1:]) or self.constraints)
        return is_built_in and self.traits.has_derivatives and self.count <= _MOST_ROWS_ON_LANES

    def _by_term(self, features: Array) -> list[tuple[Term, Array]]:
        parts = jnp.split(features, np.cumsum([size for _, size in self._layout])[:-1])
        return [(term, part) for (term, _), part in zip(self._layout, parts, strict=True)]

    def information(self, data: Data, features: Array) -> Array:
        pairs = self._by_term(features)
        return jnp.concatenate(
            [jnp.broadcast_to(terms.information(term, data, own), own.shape) for term, own in pairs]
        )

    def local_model(self, data: Data, features: Array) -> tuple[Array, Array]:
        pairs = self._by_term(features)
        slopes = [jax.grad(safely(functools.partial(term.cost, data)))(part) for term, part in pairs]
        bends = [jnp.broadcast_to(term.bends(data, part), part.shape) for term, part in pairs]
        return jnp.concatenate(slopes), jnp.concatenate(bends)

    def _compare(self, data: Data, numbers: Array, theta: Array) -> Details:
        """For one member."""
        goal, noise = self.goal, self.noise
        theta = self._closed_form.solve(data, numbers, theta) if self._closed_form else theta
        predicted, courses, constrained = jnp.split(self.observer.values(theta, numbers), self._ends)
        spreads = self.observer.spreads(theta, numbers)
        deviations = noise.deviations(predicted, data.measured, data.weights)
        columns = deviations, jnp.log(spreads), data.measured, data.weights
        residuals = noise.residuals(*columns)
        likelihoods = noise.costs(*columns) if self.has_likelihood else jnp.full_like(residuals, jnp.nan)
        costs, own, precisions = residuals**2, residuals, noise.precisions(columns[1], data.weights)
        if goal.objective in WITHOUT_NOISE:
            own = jnp.where(data.own_weights == 0, 0, data.own_weights * (predicted - data.measured))
            own, precisions = jnp.where(noise.censored, jnp.maximum(own, 0), own), data.own_weights
        scatter = own, precisions
        p = Named(dict(zip(self.names, theta, strict=True)) if any(goal[1:]) else {}, self._by_users)
        simulation = self.courses and Trajectory(
            self.courses, courses, predicted, data.measured, data.weights
        )
        if goal.residuals:
            own = call_for_array("the residual function", goal.residuals, simulation, p).ravel()
            if not own.size:
                raise InputError("the residual function returns no residual")
        elif goal.objective in LIKELIHOODS:
            costs, own = likelihoods, jnp.concatenate(columns[:2])
        else:
            costs = abs(own) if goal.objective == "sod" else own**2 / (1 + (goal.objective == "chi_sq"))
        penalty = goal.penalty and as_scalar("the penalty", call_for_array("the penalty", goal.penalty, p))
        others: list[tuple[Term, Array]] = [(term, term.features(theta[at])) for term, at in self._priors]
        others += [(terms.Absolute(), self.constraints(constrained))] if self.constraints else []
        features = None
        if goal.cost:
            value = as_scalar(
                "the cost function", call_for_array("the cost function", goal.cost, simulation, p)
            )
            value += sum(term.cost(data, part) for term, part in others) + (0 if penalty is None else penalty)
        else:
            parts = [*self._first_terms(own, penalty), *others]
            self._layout = [(term, len(part)) for term, part in parts]
            value = jnp.asarray(sum(term.cost(data, part) for term, part in parts))
            features = jnp.concatenate([part for _, part in parts])
        failure = jnp.where(
            noise.is_defined(predicted, spreads, data.weights), Failure.BAD_VALUE, Failure.NOT_POSITIVE
        )
        broken = goal.subject_to and violation(call_for_array("subject_to", goal.subject_to, simulation, p))
        values = Values(value, jnp.where(jnp.isfinite(value), Failure.NONE, failure), features, broken)
        return Details(
            values,
            jnp.array(True),
            jnp.sum(residuals**2),
            likelihoods.sum(),
            predicted,
            costs,
            theta,
            *scatter,
        )

    def _first_terms(self, features: Array, penalty: Any) -> list[tuple[Term, Array]]:
        """The root of the user's penalty is one more residual; so a negative one fails."""
        objective, roots = self.goal.objective, [jnp.sqrt(penalty)[None]] if self.goal.penalty else []
        if objective == "rmsd":
            return [(terms.RootMeanSquare(len(roots)), jnp.concatenate([features, *roots]))]
        term: Term = (
            terms.Absolute() if objective == "sod" else terms.Squares(0.5 if objective == "chi_sq" else 1)
        )
        if objective in CRITERIA:
            term = terms.LogMeanSquare(CRITERIA[objective], not self.goal.residuals)
            if not roots:
                return [(term, features), (terms.Constant(2.0 * self._free_count), features[:0])]
        if objective in LIKELIHOODS:
            nothing = np.zeros(len(self.observer.spreads), bool)
            term = terms.Likelihood(
                self.noise, self._closed_form.solved_spreads if self._closed_form else nothing
            )
        return [(term, features), *((terms.Squares(), root) for root in roots)]
